//! Avro's types as those of typed rows.

use lockstep_rows::{Number, Shape, Type};

use super::types::{Node, Types};
use crate::cell::MAX_DEPTH;

/// Named types can be used again and again, so a short schema may stand for a type of any size.
const MOST_NODES: usize = 1 << 16;

impl Types {
    pub fn type_of(&self, node: usize) -> Result<Type, String> {
        self.convert(node, &[self.root], &mut { MOST_NODES })
    }

    /// The branch of a union that has one type, which null may stand beside.
    pub(super) fn sole_branch(&self, branches: &[usize]) -> Option<usize> {
        let mut others = branches.iter().filter(|&&branch| !matches!(self.nodes[branch], Node::Null));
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
            Node::Null => Type::Null,
            Node::Boolean => Type::Number(Number::Bool),
            Node::Integer { is_long } => Type::Number(if is_long { Number::Int64 } else { Number::Int32 }),
            Node::Float => Type::Number(Number::Float32),
            Node::Double => Type::Number(Number::Float64),
            Node::String | Node::Enum(_) => Type::String,
            Node::Bytes(size) => size
                .and_then(|size| i32::try_from(size).ok())
                .map_or(Type::Binary, |size| Type::FixedBinary(size as u32)),
            Node::Decimal { precision, scale, .. } => {
                format!("decimal({precision}, {scale})").parse().unwrap_or(Type::Json)
            }
            Node::Uuid => Type::Uuid,
            Node::Duration => Type::Interval,
            Node::Date => Type::Date,
            Node::Time(unit) => Type::Time(unit),
            Node::Timestamp { unit, in_utc } => Type::Timestamp { unit, in_utc },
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
