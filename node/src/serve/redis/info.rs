//! What `INFO`, `DBSIZE` and `CLIENT INFO` tell.

use std::fmt::Write;

use lockstep_format::split_name;

use super::command::lower;
use super::session::Session;
use crate::process;

/// Clients choose their handshake by this. redis-py caches only for a server named `redis`, of 7.4 or later.
pub const REDIS_VERSION: &str = "7.4.0";

impl Session<'_> {
    /// Records, hits and misses, of the tables that the connection may read.
    pub fn totals(&self) -> [u64; 3] {
        let [mut records, mut hits, mut misses] = [0; 3];
        for name in self.stores().unwrap_or_default() {
            let (store, table) = split_name(&name);
            let Some(state) = self.reader.views.stores.state_of(store) else { continue };
            let pinned = self.versions.reading_of(store).version;
            let kept = state.follower.readable().find(|kept| Some(kept.version.number) == pinned);
            let kept = kept.or(state.follower.instruction().plan.on_channel(&self.versions.channel));
            records += kept.and_then(|kept| kept.table(table)).map_or(0, |placed| placed.table.records);
            if let Some(reads) = state.tables.get(table).map(|table| &table.metrics.reads) {
                (hits, misses) = (hits + reads.hits.get(), misses + reads.misses.get());
            }
        }
        [records, hits, misses]
    }

    pub fn tell_info(&mut self, asked: &[&[u8]]) {
        let ([records, hits, misses], config) = (self.totals(), self.reader.settings.config());
        let (own_bytes, resident_bytes) = process::memory_bytes().unwrap_or_default();
        let server = format!(
            "redis_version:{REDIS_VERSION} redis_mode:standalone server_name:lockstep lockstep_version:{} process_id:{} uptime_in_seconds:{}",
            env!("CARGO_PKG_VERSION"),
            std::process::id(),
            self.reader.views.stores.now_ms() / 1000
        );
        let (clients, limit) = (self.budget.connections(), config.max_connections);
        let used = format!("used_memory:{own_bytes} used_memory_rss:{resident_bytes}");
        let keyspace = (records > 0).then(|| format!("db0:keys={records},expires=0,avg_ttl=0"));
        let sections = [
            ("Server", server),
            ("Clients", format!("connected_clients:{clients} maxclients:{limit} blocked_clients:0")),
            ("Memory", format!("{used} maxmemory:0 maxmemory_policy:noeviction")),
            ("Persistence", "loading:0".into()),
            ("Stats", format!("keyspace_hits:{hits} keyspace_misses:{misses} expired_keys:0 evicted_keys:0")),
            ("Replication", "role:master connected_slaves:0".into()),
            ("Cluster", "cluster_enabled:0".into()),
            ("Keyspace", keyspace.unwrap_or_default()),
        ];
        let is_asked = |title: &str| {
            let names = |word: &str| {
                ["all", "default", "everything"].contains(&word) || word.eq_ignore_ascii_case(title)
            };
            asked.is_empty() || asked.iter().any(|word| names(&lower(word)))
        };
        let mut text = String::new();
        for (title, lines) in sections.iter().filter(|(title, _)| is_asked(title)) {
            let _ = write!(text, "{}# {title}\r\n", if text.is_empty() { "" } else { "\r\n" });
            lines.split_whitespace().for_each(|line| text.extend([line, "\r\n"]));
        }
        self.replies.text(&text);
    }

    pub fn tell_client_info(&mut self) {
        let name = String::from_utf8_lossy(self.name.as_deref().unwrap_or_default())
            .replace(char::is_whitespace, "_");
        let (flags, protocol) =
            (if self.tracking.is_some() { 't' } else { 'N' }, 2 + u8::from(self.replies.resp3));
        let text = format!(
            "id=1 name={name} flags={flags} db=0 sub=0 psub=0 multi=-1 cmd=client|info user=default resp={protocol}\n"
        );
        self.replies.text(&text);
    }
}
