//! A manifest's Avro header, made readable for the library.
//!
//! Writers escape the names of partition fields. The library looks for the plain names, and takes null where it finds none.

use std::collections::HashMap;

use apache_avro::types::Value as Avro;
use apache_avro::{Schema, from_avro_datum, to_avro_datum};
use serde_json::{Value, json};

use crate::input::lake::Fault;

const MAGIC: &[u8] = b"Obj\x01";

/// The same manifest, whose partition fields are named for their places.
pub(super) fn mended(manifest: &[u8]) -> Result<Vec<u8>, Fault> {
    let (form, mut rest) = (Schema::map(Schema::Bytes), manifest.strip_prefix(MAGIC).unwrap_or_default());
    let Ok(Avro::Map(mut header)) = from_avro_datum(&form, &mut rest, None) else {
        return Err("it is no Avro file".into());
    };
    let [mut entry, mut spec, mut table] =
        ["avro.schema", "partition-spec", "schema"].map(|name| json_in(&header, name));
    let stored = field_of(&mut entry, "data_file").and_then(|file| field_of(file, "partition"));
    for fields in [stored.and_then(|it| it.get_mut("fields")), Some(&mut spec)] {
        let fields =
            fields.and_then(Value::as_array_mut).into_iter().flatten().filter_map(Value::as_object_mut);
        fields.enumerate().for_each(|(place, field)| {
            _ = field.insert("name".into(), format!("__partition_{place}").into())
        });
    }
    // In format 1 a field that was removed stays as `void`, also once its column is gone.
    let voids = spec.as_array().into_iter().flatten().filter(|field| field["transform"] == "void");
    for id in voids.map(|field| &field["source-id"]) {
        if !has_field(&table, id)
            && let Some(Value::Array(columns)) = table.get_mut("fields")
        {
            columns.push(json!({"id": id, "name": format!("__gone_{id}"), "type": "int", "required": false}));
        }
    }
    for (name, json) in [("avro.schema", entry), ("partition-spec", spec), ("schema", table)] {
        header.insert(name.into(), Avro::Bytes(json.to_string().into()));
    }
    Ok([MAGIC, &to_avro_datum(&form, Avro::Map(header))?, rest].concat())
}

fn json_in(header: &HashMap<String, Avro>, name: &str) -> Value {
    let Some(Avro::Bytes(bytes)) = header.get(name) else { return Value::Null };
    serde_json::from_slice(bytes).unwrap_or_default()
}

/// The type of a field of an Avro record.
fn field_of<'a>(record: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    record.get_mut("fields")?.as_array_mut()?.iter_mut().find(|field| field["name"] == name)?.get_mut("type")
}

fn has_field(kind: &Value, id: &Value) -> bool {
    kind["fields"]
        .as_array()
        .into_iter()
        .flatten()
        .any(|field| field["id"] == *id || has_field(&field["type"], id))
}
