//! An Avro schema. Types refer to each other by number, since a record may hold itself.

use std::collections::HashMap;

use lockstep_rows::Unit;
use serde_json::Value;

use crate::input::old_calendar::OldCalendar;
use crate::record::schema::{FieldPath, Schema, Type};

const MAX_DECIMAL_SCALE: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) enum Node {
    Null,
    Boolean,
    Integer {
        is_long: bool,
    },
    Float,
    Double,
    String,
    /// With a size for `fixed`.
    Bytes(Option<usize>),
    Decimal {
        size: Option<usize>,
        precision: u64,
        scale: i16,
    },
    Uuid,
    Duration,
    Date,
    Time(Unit),
    Timestamp {
        unit: Unit,
        in_utc: bool,
    },
    Enum(Vec<String>),
    Array(usize),
    Map(usize),
    Union(Vec<usize>),
    Record(Vec<(String, usize)>),
}

#[derive(Debug, Default)]
pub(crate) struct Types {
    pub nodes: Vec<Node>,
    pub root: usize,
    pub calendar: OldCalendar,
    names: HashMap<String, usize>,
}

impl Types {
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        let mut types = Self::default();
        let schema =
            serde_json::from_slice(json).map_err(|error| format!("its Avro schema is not JSON: {error}"))?;
        types.root =
            types.add(&schema, "").map_err(|cause| format!("its Avro schema is not valid: {cause}"))?;
        Ok(types)
    }

    fn push(&mut self, node: Node) -> usize {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn add(&mut self, schema: &Value, namespace: &str) -> Result<usize, String> {
        if let Value::Array(branches) = schema {
            let branches: Result<Vec<_>, _> =
                branches.iter().map(|branch| self.add(branch, namespace)).collect();
            return Ok(self.push(Node::Union(branches?)));
        }
        let name = match schema.get("type").unwrap_or(schema) {
            Value::String(name) => name.as_str(),
            inner if schema.get("type").is_some() => return self.add(inner, namespace),
            _ => return Err("a type is missing".into()),
        };
        let logical = schema["logicalType"].as_str().unwrap_or_default();
        let temporal = [("-millis", Unit::Milli), ("-micros", Unit::Micro), ("-nanos", Unit::Nano)]
            .into_iter()
            .find_map(|(ending, unit)| Some((logical.strip_suffix(ending)?, unit)));
        let node = match (name, temporal) {
            ("null", _) => Node::Null,
            ("boolean", _) => Node::Boolean,
            ("int", _) if logical == "date" => Node::Date,
            ("int" | "long", Some(("time", unit))) => Node::Time(unit),
            ("long", Some(("timestamp", unit))) => Node::Timestamp { unit, in_utc: true },
            ("long", Some(("local-timestamp", unit))) => Node::Timestamp { unit, in_utc: false },
            ("int" | "long", _) => Node::Integer { is_long: name == "long" },
            ("float", _) => Node::Float,
            ("double", _) => Node::Double,
            ("string", _) => Node::String,
            ("bytes", _) => binary(schema, None)?,
            ("array", _) => Node::Array(self.add(&schema["items"], namespace)?),
            ("map", _) => Node::Map(self.add(&schema["values"], namespace)?),
            ("record" | "error" | "enum" | "fixed", _) => return self.add_named(schema, name, namespace),
            _ => {
                let known = self.names.get(&format!("{namespace}.{name}")).or(self.names.get(name));
                return known.copied().ok_or_else(|| format!("there is no type {name:?}"));
            }
        };
        Ok(self.push(node))
    }

    fn add_named(&mut self, schema: &Value, kind: &str, namespace: &str) -> Result<usize, String> {
        let text = |value: &Value| value.as_str().map(str::to_owned).ok_or("a name is missing");
        let list = |name: &str| schema[name].as_array().ok_or_else(|| format!("a list of {name} is missing"));
        let name = text(&schema["name"])?;
        let (namespace, name) =
            name.rsplit_once('.').unwrap_or((schema["namespace"].as_str().unwrap_or(namespace), &name));
        let number = self.push(Node::Null);
        self.names.insert(
            if namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") },
            number,
        );
        self.nodes[number] = match kind {
            "enum" => Node::Enum(list("symbols")?.iter().map(text).collect::<Result<_, _>>()?),
            "fixed" => binary(schema, Some(schema["size"].as_u64().ok_or("a size is missing")? as usize))?,
            _ => {
                let field = |field: &Value| Ok((text(&field["name"])?, self.add(&field["type"], namespace)?));
                Node::Record(list("fields")?.iter().map(field).collect::<Result<_, String>>()?)
            }
        };
        Ok(number)
    }

    /// `within` holds the records on the way here, so that one that holds itself is listed once.
    pub fn describe(&self, node: usize, path: &FieldPath, schema: &mut Schema, within: &[usize]) {
        let found = match &self.nodes[node] {
            Node::Null | Node::Union(_) => Type::Null,
            Node::Boolean => Type::Boolean,
            Node::Integer { .. } | Node::Float | Node::Double | Node::Decimal { .. } => Type::Number,
            Node::Array(_) => Type::Array,
            Node::Map(_) | Node::Record(_) => Type::Object,
            _ => Type::String,
        };
        let wants_more = schema.add(path, found) && !within.contains(&node);
        let within = [within, &[node]].concat();
        let mut describe = |inner: usize, path: &FieldPath| self.describe(inner, path, schema, &within);
        match &self.nodes[node] {
            Node::Union(branches) => branches.iter().for_each(|&branch| describe(branch, path)),
            Node::Array(item) if wants_more => describe(*item, &path.item()),
            Node::Map(value) if wants_more => describe(*value, &path.field("*")),
            Node::Record(fields) if wants_more => {
                fields.iter().for_each(|(name, inner)| describe(*inner, &path.field(name)))
            }
            _ => {}
        }
    }
}

fn binary(schema: &Value, size: Option<usize>) -> Result<Node, String> {
    Ok(match (schema["logicalType"].as_str(), size) {
        (Some("decimal"), _) => match schema["scale"].as_u64().unwrap_or(0) {
            scale @ ..=MAX_DECIMAL_SCALE => Node::Decimal {
                size,
                precision: schema["precision"].as_u64().unwrap_or(0),
                scale: scale as i16,
            },
            _ => return Err("a decimal's scale is past 1000".into()),
        },
        (Some("uuid"), Some(16)) => Node::Uuid,
        (Some("duration"), Some(12)) => Node::Duration,
        _ => Node::Bytes(size),
    })
}
