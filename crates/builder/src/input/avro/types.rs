//! An Avro schema. Types refer to each other by number, since a record may hold itself.

use std::collections::HashMap;

use lockstep_rows::{Number, Shape, Type, Unit};
use serde_json::Value;

use crate::cell::MAX_DEPTH;
use crate::input::old_calendar::OldCalendar;
use crate::record::schema::{self, FieldPath, Schema};

const MAX_DECIMAL_SCALE: u64 = 1000;
/// Named types can be used again and again, so a short schema may stand for a type of any size.
const MOST_NODES: usize = 1 << 16;

#[derive(Clone, Debug)]
pub(crate) enum Node {
    /// One that typed rows have too.
    Scalar(Type),
    /// It may have more digits than a typed row's. With a size for `fixed`.
    Decimal {
        size: Option<u32>,
        precision: u64,
        scale: i16,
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
        let node = match name {
            _ if let Some(kind) = primitive(name, schema) => Node::Scalar(kind),
            "bytes" => binary(schema, None)?,
            "array" => Node::Array(self.add(&schema["items"], namespace)?),
            "map" => Node::Map(self.add(&schema["values"], namespace)?),
            "record" | "error" | "enum" | "fixed" => return self.add_named(schema, name, namespace),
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
        let number = self.push(Node::Scalar(Type::Null));
        self.names.insert(
            if namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") },
            number,
        );
        self.nodes[number] = match kind {
            "enum" => Node::Enum(list("symbols")?.iter().map(text).collect::<Result<_, _>>()?),
            "fixed" => {
                let size = schema["size"].as_u64().filter(|&size| size <= i32::MAX as u64);
                binary(schema, Some(size.ok_or("a size is missing, or past 2 GiB")? as u32))?
            }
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
            Node::Scalar(Type::Null) | Node::Union(_) => schema::Type::Null,
            Node::Scalar(Type::Number(Number::Bool)) => schema::Type::Boolean,
            Node::Scalar(Type::Number(_)) | Node::Decimal { .. } => schema::Type::Number,
            Node::Scalar(_) | Node::Enum(_) => schema::Type::String,
            Node::Array(_) => schema::Type::Array,
            Node::Map(_) | Node::Record(_) => schema::Type::Object,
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

    /// The type that typed rows give a node.
    pub fn type_of(&self, node: usize) -> Result<Type, String> {
        self.convert(node, &[self.root], &mut { MOST_NODES })
    }

    /// The branch of a union that has one type, which null may stand beside.
    pub(super) fn sole_branch(&self, branches: &[usize]) -> Option<usize> {
        let mut others =
            branches.iter().filter(|&&branch| !matches!(self.nodes[branch], Node::Scalar(Type::Null)));
        others.next().or(branches.first()).copied().filter(|_| others.next().is_none())
    }

    /// `within` holds the types on the way here.
    fn convert(&self, node: usize, within: &[usize], nodes_left: &mut usize) -> Result<Type, String> {
        *nodes_left = nodes_left.checked_sub(1).ok_or("its type has more than 65,536 parts")?;
        if within.contains(&node) || within.len() > MAX_DEPTH {
            return Ok(Type::Json);
        }
        let within = [within, &[node]].concat();
        let mut inner = |node: usize| self.convert(node, &within, nodes_left);
        Ok(match self.nodes[node] {
            Node::Scalar(ref kind) => kind.clone(),
            Node::Enum(_) => Type::String,
            Node::Decimal { precision, scale, .. } => {
                format!("decimal({precision}, {scale})").parse().unwrap_or(Type::Json)
            }
            Node::Array(item) => Type::List(inner(item)?.into(), None),
            Node::Map(value) => Type::map(Type::String, inner(value)?)?,
            Node::Union(ref branches) => match self.sole_branch(branches) {
                Some(only) => inner(only)?,
                None if branches.is_empty() => Type::Null,
                None => Type::Json,
            },
            Node::Record(ref fields) => {
                let fields = fields.iter().map(|(name, field)| Ok((name.as_str().into(), inner(*field)?)));
                Type::Struct(Shape::new(fields.collect::<Result<Vec<_>, String>>()?)?.into())
            }
        })
    }
}

fn primitive(name: &str, schema: &Value) -> Option<Type> {
    let logical = schema["logicalType"].as_str().unwrap_or_default();
    let temporal = [("-millis", Unit::Milli), ("-micros", Unit::Micro), ("-nanos", Unit::Nano)]
        .into_iter()
        .find_map(|(ending, unit)| Some((logical.strip_suffix(ending)?, unit)));
    Some(match (name, temporal) {
        ("null", _) => Type::Null,
        ("boolean", _) => Type::Number(Number::Bool),
        ("int", _) if logical == "date" => Type::Date,
        ("int" | "long", Some(("time", unit))) => Type::Time(unit),
        ("long", Some(("timestamp", unit))) => Type::Timestamp { unit, in_utc: true },
        ("long", Some(("local-timestamp", unit))) => Type::Timestamp { unit, in_utc: false },
        ("int", _) => Type::Number(Number::Int32),
        ("long", _) => Type::Number(Number::Int64),
        ("float", _) => Type::Number(Number::Float32),
        ("double", _) => Type::Number(Number::Float64),
        ("string", _) => Type::String,
        _ => return None,
    })
}

fn binary(schema: &Value, size: Option<u32>) -> Result<Node, String> {
    Ok(match (schema["logicalType"].as_str(), size) {
        (Some("decimal"), _) => match schema["scale"].as_u64().unwrap_or(0) {
            scale @ ..=MAX_DECIMAL_SCALE => Node::Decimal {
                size,
                precision: schema["precision"].as_u64().unwrap_or(0),
                scale: scale as i16,
            },
            _ => return Err("a decimal's scale is past 1000".into()),
        },
        (Some("uuid"), Some(16)) => Node::Scalar(Type::Uuid),
        (Some("duration"), Some(12)) => Node::Scalar(Type::Interval),
        _ => Node::Scalar(size.map_or(Type::Binary, Type::FixedBinary)),
    })
}
