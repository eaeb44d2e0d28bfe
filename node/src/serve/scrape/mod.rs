//! What `/metrics` shows.

mod tables;

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use lockstep_rollout::{Kept, Progress};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::Site;
use crate::callers::Refusal;
use crate::metrics::{By, add, label};

impl Site {
    /// In the OpenMetrics text format.
    pub(super) fn render_metrics(&self) -> Result<String, std::fmt::Error> {
        use prometheus_client::encoding::text::{encode_eof, encode_registry};
        let mut text = String::new();
        encode_registry(&mut text, &self.metrics.registry)?;
        encode_registry(&mut text, &self.gauges())?;
        encode_registry(&mut text, &tables::registry(&self.stores, &self.metrics.stray_errors))?;
        encode_registry(&mut text, &self.by_reader())?;
        encode_eof(&mut text)?;
        // A removed store keeps its count of swaps as it keeps its epoch, since it may come back.
        let removed = self.stores.all().into_iter().filter(|store| store.is_removed());
        let removed: BTreeSet<String> = removed.map(|store| label(&store.name)).collect();
        let is_shown = |line: &&str| store_of(line).is_none_or(|store| !removed.contains(store));
        Ok(text.split_inclusive('\n').filter(is_shown).collect())
    }

    fn gauges(&self) -> Registry {
        let mut registry = Registry::with_prefix("lockstep");
        let mut counter = |name, help, value: u64| registry.register(name, help, ConstCounter::new(value));
        counter("scrub_bytes", "Bytes checked for damage", self.shelf.scrubbed_bytes.load(Relaxed));
        counter("damaged_files", "Files found damaged", self.shelf.damaged_files.load(Relaxed));
        let mut gauge =
            |name, help, value: u64| add(&mut registry, name, help, <Gauge>::default()).set(value as i64);
        gauge("ready", "Whether the node is ready", self.status.unreadiness().is_none().into());
        let is_confirmed = self.peers.start().is_confirmed();
        gauge("confirmed", "Whether peers confirmed the node's epochs", is_confirmed.into());
        let faults = self.reader.settings.faults.load().len();
        gauge(
            "settings_faults",
            "Files of tokens, certificates or settings that are not in force",
            faults as u64,
        );
        gauge("disk_used_bytes", "The size of the node's files", self.shelf.used_bytes());
        gauge("disk_free_bytes", "What the node may still use of its volume", self.shelf.free_bytes());
        if let Some(seconds) = self.shelf.scrub_pass_seconds() {
            gauge("scrub_pass_seconds", "How long the scrubber takes for all of the node's files", seconds);
        }
        let ended = self.shelf.scrubbed_at_seconds.load(Relaxed);
        gauge("scrub_completed_timestamp_seconds", "When it last got through them; 0 for not yet", ended);
        let expiry = self.reader.settings.client_tls.expiry_seconds().unwrap_or(0);
        gauge(
            "client_certificate_expiry_timestamp_seconds",
            "When the client ports' certificate ends; 0 without TLS",
            expiry,
        );
        gauge("connections", "Open client connections", self.budget.connections() as u64);
        let express = std::sync::Arc::strong_count(&self.budget.express) as u64 - 1;
        gauge("express_connections", "Those on which our clients read without gRPC", express);
        gauge("in_flight_bytes", "Memory held by requests and answers", self.budget.used_bytes() as u64);

        let mut by_store = |name, help| add(&mut registry, name, help, By::<Gauge>::default());
        let version = by_store("store_version", "The version that serves");
        let epoch = by_store("store_epoch", "The store's epoch");
        let records = by_store("store_records", "Records in the version that serves");
        let fetched =
            by_store("store_fetched_timestamp_seconds", "When the version that serves reached the node");
        let pushed =
            by_store("store_pushed_timestamp_seconds", "When the version that serves was first swapped to");
        let on_channel = by_store("channel_version", "The version on a channel");
        let pending = by_store("fetch_pending_bytes", "Bytes that the node has yet to fetch");
        let disk =
            by_store("store_disk_bytes", "The size of the node's files of all of the store's versions");
        for follower in self.stores.followers() {
            let (store, plan) = (&follower.instruction().store, &follower.instruction().plan);
            let labels = vec![("store", label(store))];
            let digests = follower.readable_tables().map(|placed| &*placed.table.digest);
            disk.get_or_create(&labels).set(self.shelf.bytes_of(digests) as i64);
            for (_, progress) in self.status.report(store).shares {
                let gauge = pending.get_or_create_owned(&labels);
                if let Progress::Fetching { done_bytes, total_bytes, .. } = progress {
                    gauge.inc_by(total_bytes.saturating_sub(done_bytes) as i64);
                }
            }
            for (channel, kept) in &plan.channels {
                let labels = [labels.clone(), vec![("channel", label(channel))]].concat();
                on_channel.get_or_create(&labels).set(kept.version.number);
            }
            let Some(Kept { version: serving, tables }) = &plan.serving else { continue };
            version.get_or_create(&labels).set(serving.number);
            epoch.get_or_create(&labels).set(plan.epoch as i64);
            records.get_or_create(&labels).set(serving.records as i64);
            let arrived = tables
                .iter()
                .filter_map(|placed| Some(self.shelf.version(&placed.table.digest)?.arrived))
                .max();
            let arrived =
                arrived.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|since| since.as_secs());
            // By its number, since a new version may have the data, and so the files, of the one before.
            let mut swaps = follower.instruction().history.iter().filter(|entry| entry.channel.is_none());
            let first = swaps.rfind(|entry| entry.version == serving.number);
            for (gauge, seconds) in
                [(&fetched, arrived), (&pushed, first.map(|it| it.at_ms / 1000).or(arrived))]
            {
                seconds.inspect(|&seconds| _ = gauge.get_or_create(&labels).set(seconds as i64));
            }
        }
        registry
    }

    fn by_reader(&self) -> Registry {
        let mut registry = Registry::with_prefix("lockstep_reader");
        let mut counter = |name, help| add(&mut registry, name, help, By::<Counter>::default());
        let reads = counter("reads", "Reads and pages that a reader was given");
        let keys = counter("keys", "Keys and records in those");
        let slow_reads = counter("slow_reads", "Reads and pages that were slow, logged or not");
        let errors = counter("errors", "Requests that failed, and were not refused");
        let refusals = counter("refusals", "Requests that were refused");
        let limits = add(&mut registry, "max_keys_per_second", "A reader's limit", By::<Gauge>::default());
        for (name, counts, limit) in self.reader.settings.callers.counted() {
            let labels = vec![("reader", label(&name))];
            for (family, count) in [
                (&reads, &counts.reads),
                (&keys, &counts.keys),
                (&slow_reads, &counts.slow_reads),
                (&errors, &counts.errors),
            ] {
                family.get_or_create(&labels).inc_by(count.get());
            }
            for reason in Refusal::ALL {
                let labels = [labels.clone(), vec![("reason", format!("{reason:?}"))]].concat();
                refusals.get_or_create(&labels).inc_by(counts.refusals(reason).get());
            }
            if limit > 0 {
                limits.get_or_create(&labels).set(limit as i64);
            }
        }
        registry
    }
}

fn store_of(series: &str) -> Option<&str> {
    series.split_once("store=\"")?.1.split('"').next()
}
