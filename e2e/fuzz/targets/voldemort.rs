//! The input is a letter that picks a parser, a description (an index, a schema, metadata), `~~`, and data.
//!
//! The builder's parsers are included by path, which spares instrumenting Arrow and the storage clients.
#![no_main]
#![allow(dead_code, unused_imports)]

#[path = "../../../crates/builder/src/input/voldemort/binary_json.rs"]
mod binary_json;
#[path = "../../../crates/builder/src/record/budget.rs"]
mod budget;
#[path = "../../../crates/builder/src/input/voldemort/checksum.rs"]
mod checksum;
#[path = "../../../crates/builder/src/input/voldemort/chunk.rs"]
mod chunk;
#[path = "../../../crates/builder/src/input/avro/datum.rs"]
mod datum;
#[path = "../../../crates/builder/src/input/voldemort/inventory.rs"]
mod inventory;
#[path = "../../../crates/builder/src/input/old_calendar.rs"]
mod old_calendar;
#[path = "../../../crates/builder/src/record/schema.rs"]
mod schema;
#[path = "../../../crates/builder/src/input/voldemort/serializer.rs"]
mod serializer;
#[path = "../../../crates/builder/src/input/avro/types.rs"]
mod types;

// Where those files look for each other.
mod input {
    pub(crate) use crate::{old_calendar, types as avro};
}
mod record {
    pub(crate) use crate::{budget, schema};
}

use lockstep_rows::cell;

/// Whatever decodes must be JSON.
fn expect_json(write: impl FnOnce(&mut Vec<u8>) -> cell::Cell) {
    let mut out = Vec::new();
    if cell::nested(&mut out, write).is_ok() {
        serde_json::from_slice::<serde::de::IgnoredAny>(&out).unwrap();
        schema::Schema::default().observe(&out);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((parser, input)) = input.split_first() else { return };
    let Some(split) = memchr::memmem::find(input, b"~~") else { return };
    let (description, mut data) = (&input[..split], &input[split + 2..]);
    let text = String::from_utf8_lossy(description);
    match parser {
        b'a' => {
            let Ok(types) = types::Types::parse(description) else { return };
            types.describe(types.root, &Default::default(), &mut Default::default(), &[]);
            expect_json(|out| types.write(types.root, &mut data, out, 0));
        }
        b'j' => {
            let Ok(schema) = binary_json::JsonType::parse(&text) else { return };
            expect_json(|out| schema.write(&mut data, out));
        }
        b'm' => {
            let names = text.split(' ').map(String::from).collect();
            let _ = inventory::take(&names, &[(inventory::FULL_STORE.into(), data.to_vec())].into());
        }
        b'x' => {
            for serializer in serializer::from_stores_xml(&text, None, &[]).into_iter().flatten() {
                expect_json(|out| serializer.write(data, out));
            }
        }
        _ => {
            let mut chunk = chunk::Chunk::new(description, data);
            let mut claim = budget::Budget::new(0).claim();
            while chunk.next(&mut Vec::new(), &mut Vec::new(), &mut claim).unwrap_or(false) {}
        }
    }
});
