//! `stores.xml`, and the decoding of keys and values that it describes.

use std::collections::BTreeMap;
use std::io::Read;

use encoding_rs::Encoding;
use lockstep_format::MAX_VALUE_BYTES;
use roxmltree::{Document, Node};

use super::binary_json::JsonType;
use crate::cell::{self, Cell, Kind};
use crate::input::avro::Types;

const KEEP_RAW: &str = "leave out --stores-xml to import the bytes as they are";

enum Codec {
    Identity,
    Utf8,
    Latin1,
    Charset(&'static Encoding),
    Json(JsonType),
    Avro(Types),
}

pub(crate) struct Serializer {
    /// By the version byte that starts each item; `None` where there is no such byte.
    codecs: BTreeMap<Option<u8>, Codec>,
    gzip: bool,
}

/// Leaves bytes as they are.
impl Default for Serializer {
    fn default() -> Self {
        Self { codecs: BTreeMap::from([(None, Codec::Identity)]), gzip: false }
    }
}

fn child<'a>(node: Node<'a, 'a>, name: &str) -> Option<Node<'a, 'a>> {
    node.children().find(|child| child.has_tag_name(name))
}

fn text(node: Option<Node<'_, '_>>) -> String {
    let parts = node.iter().flat_map(Node::children).filter(Node::is_text).filter_map(|part| part.text());
    parts.collect::<String>().trim().to_owned()
}

/// The key's and the value's serializer of the store `wanted`, or else of the only one, or else of the one
/// that has a name among `hints`.
pub(crate) fn from_stores_xml(
    xml: &str,
    wanted: Option<&str>,
    hints: &[&str],
) -> Result<[Serializer; 2], String> {
    let document = Document::parse(xml).map_err(|error| format!("it is not XML: {error}"))?;
    let stores = document.descendants().filter(|node| node.has_tag_name("store"));
    let stores: BTreeMap<_, _> = stores.map(|store| (text(child(store, "name")), store)).collect();
    let store = match wanted {
        Some(name) => stores.get(name),
        None if stores.len() == 1 => stores.values().next(),
        None => hints.iter().find_map(|name| stores.get(*name)),
    };
    let store = store
        .ok_or_else(|| format!("choose one of its stores with --voldemort-store: {:?}", stores.keys()))?;
    let serializer =
        |name| Serializer::of(child(*store, name).ok_or_else(|| format!("the store has no {name}"))?);
    Ok([serializer("key-serializer")?, serializer("value-serializer")?])
}

fn versioned_codec(kind: &str, schema: Node<'_, '_>) -> Result<(Option<u8>, Codec), String> {
    let version = match schema.attribute("version").unwrap_or("0") {
        version if version == "none" || kind == "avro-generic" => None,
        version => Some(version.parse().map_err(|_| format!("{version:?} is not a schema version"))?),
    };
    Ok(match kind {
        "json" => (version, Codec::Json(JsonType::parse(&text(Some(schema)))?)),
        _ => (version, Codec::Avro(Types::parse(text(Some(schema)).as_bytes())?)),
    })
}

impl Serializer {
    fn of(node: Node<'_, '_>) -> Result<Self, String> {
        let compression = child(node, "compression").and_then(|compression| child(compression, "type"));
        let gzip = match text(compression).as_str() {
            "" => false,
            "gzip" => true,
            other => return Err(format!("{other} compression is not supported; {KEEP_RAW}")),
        };
        let kind = text(child(node, "type"));
        let codec = match (kind.as_str(), text(child(node, "schema-info")).to_ascii_lowercase().as_str()) {
            ("identity", _) => Codec::Identity,
            ("string", "" | "utf-8" | "utf8") => Codec::Utf8,
            // To the web these name windows-1252, and UTF-16 is little-endian; to Java they do not.
            ("string", "iso-8859-1" | "latin1") => Codec::Latin1,
            ("string", "utf-16") => Codec::Charset(encoding_rs::UTF_16BE),
            ("string", name) if let Some(charset) = Encoding::for_label(name.as_bytes()) => {
                Codec::Charset(charset)
            }
            ("string", name) => return Err(format!("{name} is unknown; {KEEP_RAW}")),
            ("json" | "avro-generic" | "avro-generic-versioned", _) => {
                let schemas = node.children().filter(|child| child.has_tag_name("schema-info"));
                let codecs =
                    schemas.map(|schema| versioned_codec(&kind, schema)).collect::<Result<_, _>>()?;
                return Ok(Self { codecs, gzip });
            }
            ("avro-specific" | "avro-reflective", _) => {
                return Err(format!(
                    "{kind} names a Java class; put in avro-generic and the class's schema, or {KEEP_RAW}"
                ));
            }
            _ => return Err(format!("the {kind:?} serializer is not supported; {KEEP_RAW}")),
        };
        Ok(Self { codecs: BTreeMap::from([(None, codec)]), gzip })
    }

    pub fn write(&self, stored: &[u8], out: &mut Vec<u8>) -> Cell {
        let mut inflated = Vec::new();
        if self.gzip {
            let mut gzip = flate2::bufread::GzDecoder::new(stored).take(MAX_VALUE_BYTES as u64 + 1);
            gzip.read_to_end(&mut inflated)
                .map_err(|error| format!("it is not gzip, as stores.xml says: {error}"))?;
        }
        let mut bytes = if self.gzip { &inflated } else { stored };
        let version = if self.codecs.contains_key(&None) { None } else { bytes.split_off_first().copied() };
        let kind = match self.codecs.get(&version).ok_or("stores.xml has no schema of its version")? {
            Codec::Identity => return Ok(cell::raw(out, bytes, Kind::Bytes)),
            Codec::Utf8 => return cell::text(out, bytes),
            Codec::Latin1 => {
                return Ok(cell::raw(out, encoding_rs::mem::decode_latin1(bytes).as_bytes(), Kind::Text));
            }
            Codec::Charset(encoding) => match encoding.decode(bytes) {
                (text, _, false) => return Ok(cell::raw(out, text.as_bytes(), Kind::Text)),
                _ => return Err(format!("it is not {}", encoding.name())),
            },
            Codec::Json(schema) => schema.write(&mut bytes, out)?,
            Codec::Avro(types) => types.write(types.root, &mut bytes, out, 0)?,
        };
        if bytes.is_empty() { Ok(kind) } else { Err("it is longer than its schema says".into()) }
    }
}
