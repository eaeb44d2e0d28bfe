//! Imports a read-only store of Project Voldemort.
//!
//! Every chunk file is read, since the number of chunks is recorded nowhere. One replica of each gives the
//! records, and the others must agree with it.

mod binary_json;
mod checksum;
mod chunk;
mod inventory;
mod serializer;

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufReader, Read};
use std::sync::OnceLock;

use lockstep_format::KeyHash;
use lockstep_storage::Folder;

use crate::cell::Kind;
use crate::record::collect::{Collector, Shared};
use crate::record::key::spell_number;
use crate::sort::Origin;
use crate::{Error, Options, Reading, Stage, blocking, workers};
use checksum::{Checksum, Summed};
use chunk::Chunk;
use inventory::{Inventory, Pair};
use serializer::Serializer;

const MAX_METADATA_BYTES: u64 = 16 << 20;
const ONE_SERVER: &str = "it is one server's folder, which may hold only a share of the store; name the \
                          build's output, with its node-N or partition-P folders, or take this share with --one-server";
const READ_BYTES: usize = 256 << 10;

pub(crate) struct Import {
    folder: Folder,
    inventory: Inventory,
    /// Of keys, then of values.
    serializers: [Serializer; 2],
    /// For each partition and chunk, the pair that gives the records.
    chosen: BTreeMap<(u32, u32), usize>,
}

/// What reading a pair of files showed.
struct Seen {
    /// Of the data, then of the index; `None` for an empty pair, which a server may have added.
    digests: Option<[Vec<u8>; 2]>,
    /// A sum over the records that their order does not change.
    contents: u64,
}

impl Import {
    pub fn open(url: &str, reading: &Reading, options: &Options) -> Result<Self, Error> {
        let folder = Folder::open(url, &options.access)?;
        let listed = blocking::wait(folder.list())?;
        let names: BTreeSet<_> = listed.into_iter().map(|file| file.name).collect();
        let mut metadata = BTreeMap::new();
        for name in names.iter().filter(|name| inventory::is_metadata(name)) {
            let mut file = blocking::open(&folder, name)?.take(MAX_METADATA_BYTES);
            let read = file.read_to_end(metadata.entry(name.clone()).or_default());
            read.map_err(|error| Error::file(folder.url_of(name), error))?;
        }
        let inventory = inventory::take(&names, &metadata).map_err(|cause| Error::file(url, cause))?;
        if !reading.one_server && inventory.pairs.iter().any(|pair| !pair.data.contains('/')) {
            return Err(Error::file(url, ONE_SERVER));
        }
        let chosen =
            inventory.pairs.iter().enumerate().rev().map(|(number, pair)| (pair.chunk, number)).collect();

        let mut serializers = Default::default();
        if let Some(path) = &reading.stores_xml {
            let bytes = std::fs::read(path).map_err(|error| Error::file(path.display(), error))?;
            let xml = decode_xml(&bytes).map_err(|cause| Error::file(path.display(), cause))?;
            let location = folder.location().to_string();
            let hints: Vec<_> = location.rsplit('/').take(2).collect();
            let found = serializer::from_stores_xml(&xml, reading.voldemort_store.as_deref(), &hints);
            serializers = found.map_err(|cause| Error::file(path.display(), cause))?;
        }
        Ok(Self { folder, inventory, serializers, chosen })
    }

    pub fn place_of(&self, origin: Origin) -> String {
        format!("{} record {}", self.folder.url_of(&self.inventory.pairs[origin.file()].data), origin.row())
    }

    pub fn has_checksums(&self) -> bool {
        self.inventory.groups.values().any(|group| group.algorithm().is_some())
    }

    pub fn read<'a>(&self, shared: &'a Shared<'a>) -> Result<Vec<Collector<'a>>, Error> {
        let (pairs, options) = (&self.inventory.pairs, shared.options);
        options.progress.begin(Stage::Reading, 0);
        let seen: Vec<OnceLock<Seen>> = pairs.iter().map(|_| OnceLock::new()).collect();
        let collectors = workers::run(options.readers(), &options.progress, |crew| {
            let mut collector = Collector::new(shared)?;
            while let Some(number) = crew.take(pairs.len())? {
                let found = self.read_pair(number, &mut collector)?;
                seen[number].get_or_init(|| found);
            }
            Ok(collector.seal())
        })?;
        self.verify(&seen.into_iter().filter_map(OnceLock::into_inner).collect::<Vec<_>>())?;
        Ok(collectors)
    }

    fn algorithm(&self, pair: &Pair) -> Option<Checksum> {
        self.inventory.groups.get(&pair.group)?.algorithm()
    }

    fn read_pair(&self, number: usize, collector: &mut Collector<'_>) -> Result<Seen, Error> {
        let pair = &self.inventory.pairs[number];
        let open = |name: &str| {
            let mut file = blocking::open(&self.folder, name)?;
            if name.ends_with(".gz") {
                file = Box::new(flate2::read::MultiGzDecoder::new(file));
            }
            let summed = Summed { file, checksum: self.algorithm(pair) };
            Ok::<_, Error>(BufReader::with_capacity(READ_BYTES, summed))
        };
        let mut chunk = Chunk::new(open(&pair.index)?, open(&pair.data)?);
        let (mut key, mut value, mut records, mut bytes, mut contents) = (Vec::new(), Vec::new(), 0, 0, 0u64);
        let is_chosen = self.chosen[&pair.chunk] == number;
        let ([keys, values], shared, mut claim) = (&self.serializers, collector.shared, collector.claim());
        let failed = |error: std::io::Error| Error::file(self.folder.url_of(&pair.data), error);
        while chunk.next(&mut key, &mut value, &mut claim).map_err(failed)? {
            (records, bytes) = (records + 1, bytes + key.len() + value.len());
            contents = contents.wrapping_add((KeyHash::of(&key).0 | 1).wrapping_mul(KeyHash::of(&value).0));
            if is_chosen {
                collector.record(Origin::new(number, records), true, |key_out, value_out| {
                    match keys.write(&key, &mut key_out.bytes).map_err(|cause| format!("its key: {cause}"))? {
                        Kind::Null => return Err("its key is null".into()),
                        _ if shared.reading.columns.literal_keys => {}
                        // A list or a record is a key on purpose here: the store's serializer says so.
                        kind => spell_number(&mut key_out.bytes, kind, &mut key_out.oddities)
                            .map_err(|cause| format!("its key {cause}"))?,
                    }
                    values.write(&value, value_out).map_err(|cause| format!("its value: {cause}"))
                })?;
            }
            if claim.release() {
                value = Vec::new();
            }
        }
        shared.options.progress.advance(bytes as u64);
        let digests = [chunk.data, chunk.index]
            .map(|file| file.into_inner().checksum.map(Checksum::finish).unwrap_or_default());
        Ok(Seen { digests: (records > 0).then_some(digests), contents })
    }

    fn verify(&self, seen: &[Seen]) -> Result<(), Error> {
        let pairs = &self.inventory.pairs;
        for (name, group) in &self.inventory.groups {
            let (Some(mut checksum), Some(expected)) = (group.algorithm(), &group.checksum) else { continue };
            let members = pairs.iter().zip(seen).filter(|(pair, _)| pair.group == *name);
            let digests: Vec<_> = members.filter_map(|(_, seen)| seen.digests.as_ref()).collect();
            (0..2).for_each(|file| digests.iter().for_each(|digests| checksum.update(&digests[file])));
            let found = hex::encode(checksum.finish());
            if !found.eq_ignore_ascii_case(expected) {
                let cause =
                    format!("its checksum should be {expected} but is {found}: a file is damaged or missing");
                return Err(Error::file(self.folder.url_of(name), cause));
            }
        }
        for (pair, found) in pairs.iter().zip(seen) {
            let chosen = self.chosen[&pair.chunk];
            if found.contents != seen[chosen].contents {
                let cause = format!(
                    "its records differ from those of its replica {}: one is damaged",
                    pairs[chosen].data
                );
                return Err(Error::file(self.folder.url_of(&pair.data), cause));
            }
        }
        Ok(())
    }
}

/// As XML says: by the byte-order mark, else by the declaration, else as UTF-8.
fn decode_xml(bytes: &[u8]) -> Result<String, String> {
    let declaration = bytes.strip_prefix(b"<?xml").and_then(|rest| rest.split(|&byte| byte == b'>').next());
    let declaration = String::from_utf8_lossy(declaration.unwrap_or_default());
    let label = declaration.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let declared = label.and_then(|label| encoding_rs::Encoding::for_label(label.as_bytes()));
    // A declaration that can be read byte by byte is not in UTF-16, whatever it says.
    match declared.unwrap_or(encoding_rs::UTF_8).output_encoding().decode(bytes) {
        (text, _, false) => Ok(text.into()),
        (_, encoding, true) => Err(format!("it is not valid {}; save it as UTF-8", encoding.name())),
    }
}
