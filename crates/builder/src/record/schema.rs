//! The fields of a store's JSON values and their types, whatever the order in which they were met.

use std::collections::BTreeMap;

use lockstep_rows::json::string_length;

/// Objects that are used as maps have fields without end. Past this size the deepest level is dropped.
pub(super) const MAX_BYTES: usize = 128 << 10;
pub(super) const BYTES_PER_FIELD: usize = 24;

/// No UTF-8 holds these bytes, so a name cannot be taken for a step. Each is as long as its spelling.
const FIELD_STEP: u8 = 0xff;
const ITEM_STEP: [u8; 2] = [0xfe, 0xfd];

/// JSON's types, and no finer ones: a column that moves from integers to floats is the same to a reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Array = 1,
    Boolean = 2,
    Number = 4,
    Object = 8,
    String = 16,
    Null = 0,
}

const NAMES: [&str; 5] = ["array", "boolean", "number", "object", "string"];

/// A place in a value: `user.name`, `tags[]`, `scores.*`. The default is the value itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct FieldPath {
    text: Vec<u8>,
    depth: usize,
}

impl FieldPath {
    pub fn field(&self, name: &str) -> Self {
        let mut path = self.clone();
        path.enter(Some(name.as_bytes()));
        path
    }

    pub fn item(&self) -> Self {
        let mut path = self.clone();
        path.enter(None);
        path
    }

    fn enter(&mut self, name: Option<&[u8]>) {
        if name.is_some() && self.depth > 0 {
            self.text.push(FIELD_STEP);
        }
        self.text.extend_from_slice(name.unwrap_or(&ITEM_STEP));
        self.depth += 1;
    }
}

pub(crate) struct Schema {
    /// Each field's depth, and one bit for each type that it had.
    fields: BTreeMap<Vec<u8>, (usize, u8)>,
    bytes: usize,
    max_depth: usize,
    scratch: FieldPath,
}

impl Default for Schema {
    fn default() -> Self {
        Self { fields: BTreeMap::new(), bytes: 0, max_depth: usize::MAX, scratch: FieldPath::default() }
    }
}

impl Schema {
    /// Returns whether fields below `path` are still wanted.
    pub fn add(&mut self, path: &FieldPath, found: Type) -> bool {
        self.add_bits(&path.text, path.depth, found as u8);
        path.depth < self.max_depth.min(crate::cell::MAX_DEPTH)
    }

    fn add_bits(&mut self, path: &[u8], depth: usize, bits: u8) {
        if depth == 0 || depth > self.max_depth {
            return;
        }
        if let Some((_, known)) = self.fields.get_mut(path) {
            *known |= bits;
            return;
        }
        self.fields.insert(path.to_vec(), (depth, bits));
        self.bytes += path.len() + BYTES_PER_FIELD;
        while self.bytes > MAX_BYTES {
            let deepest = self.fields.values().map(|(depth, _)| *depth).max().unwrap_or(1);
            self.limit_depth(deepest - 1);
        }
    }

    fn limit_depth(&mut self, depth: usize) {
        self.max_depth = self.max_depth.min(depth);
        self.fields.retain(|_, (depth, _)| *depth <= self.max_depth);
        self.bytes = self.fields.keys().map(|path| path.len() + BYTES_PER_FIELD).sum();
    }

    /// Adds the fields of a value: valid JSON without white space, and of limited depth.
    pub fn observe(&mut self, mut json: &[u8]) {
        let mut path = std::mem::take(&mut self.scratch);
        self.walk(&mut json, &mut path);
        self.scratch = path;
    }

    fn walk(&mut self, json: &mut &[u8], path: &mut FieldPath) {
        let found = match json[0] {
            b'{' => Type::Object,
            b'[' => Type::Array,
            b'"' => Type::String,
            b't' | b'f' => Type::Boolean,
            b'n' => Type::Null,
            _ => Type::Number,
        };
        self.add(path, found);
        let length = match found {
            Type::String => string_length(json),
            Type::Object | Type::Array => 1,
            _ => json.iter().position(|byte| b",]}".contains(byte)).unwrap_or(json.len()),
        };
        *json = &json[length..];
        if !matches!(found, Type::Object | Type::Array) {
            return;
        }
        let (outer_length, outer_depth) = (path.text.len(), path.depth);
        while !matches!(json[0], b']' | b'}') {
            *json = json.strip_prefix(b",").unwrap_or(json);
            let name = (found == Type::Object).then(|| {
                let (name, rest) = json.split_at(string_length(json));
                *json = &rest[1..];
                &name[1..name.len() - 1]
            });
            path.enter(name);
            self.walk(json, path);
            path.text.truncate(outer_length);
            path.depth = outer_depth;
        }
        *json = &json[1..];
    }

    pub fn absorb(&mut self, other: &Self) {
        self.limit_depth(other.max_depth);
        for (path, &(depth, bits)) in &other.fields {
            self.add_bits(path, depth, bits);
        }
    }

    /// As the manifest lists them: `number`, `number|string`, or `null` for a field that never had a value.
    pub fn fields(&self) -> BTreeMap<String, String> {
        let name = |bits: u8| {
            let names: Vec<_> =
                (0..NAMES.len()).filter(|bit| bits >> bit & 1 == 1).map(|bit| NAMES[bit]).collect();
            if names.is_empty() { "null".to_owned() } else { names.join("|") }
        };
        let spell_all = |escapes| -> BTreeMap<_, _> {
            self.fields.iter().map(|(path, (_, bits))| (spell(path, escapes), name(*bits))).collect()
        };
        // The schema is part of the digest, so names are escaped only where two fields would be one.
        Some(spell_all(false))
            .filter(|plain| plain.len() == self.fields.len())
            .unwrap_or_else(|| spell_all(true))
    }
}

fn spell(path: &[u8], escapes: bool) -> String {
    let mut text = Vec::new();
    for &byte in path {
        match byte {
            FIELD_STEP => text.push(b'.'),
            _ if ITEM_STEP.contains(&byte) => text.push(if byte == ITEM_STEP[0] { b'[' } else { b']' }),
            b'.' | b'[' | b'\\' if escapes => text.extend([b'\\', byte]),
            _ => text.push(byte),
        }
    }
    String::from_utf8_lossy(&text).into()
}
