//! Scores against plain sums. `e2e/extended processors` runs this with each kind of vector instructions.

use lockstep_format::{Decompressor, KeyHash, Partition, PartitionWriter, Value};
use lockstep_proto::Ranking;
use lockstep_proto::v1::Metric;
use lockstep_read::{Decoder, Form, Wanted};
use lockstep_rows::{Number, RowType, Shape, Type};

/// As a node scores a row. A byte comes before its vector, so that the numbers are not aligned.
fn score(number: Number, stored: &[f32], vector: &[f32], metric: Metric) -> f32 {
    let list = Type::List(Type::Number(number).into(), Some(stored.len() as u32));
    let shape =
        Shape::new([("flag".into(), Type::Number(Number::Int8)), ("v".into(), list.clone())]).unwrap();
    let (floats, mut row, mut data) =
        (Vec::from_iter(stored.iter().flat_map(|it| it.to_le_bytes())), Vec::new(), Vec::new());
    let write = |position, out: &mut Vec<u8>| match position {
        0 => Ok(false),
        _ => list.pack_numbers(Number::Float32, &floats, out).unwrap(),
    };
    shape.pack(&mut row, write).unwrap();
    let (hash, mut writer) = (KeyHash::of(b"key"), PartitionWriter::new(0, 1, &mut data).unwrap());
    writer.push(hash, b"key", Value::plain(&row)).unwrap();
    let partition = Partition::open(writer.finish().unwrap().index, data).unwrap();

    let (row_type, ranking) = (RowType::new(shape, false).unwrap(), Ranking::new(vector, "v", None, metric));
    let (plain, wanted) =
        (Decompressor::default(), Wanted { form: Form::Rows, transform: Some(&ranking.transform) });
    let mut decoder = Decoder::new(&plain, Some(&row_type), wanted).unwrap();
    decoder
        .get(&partition, hash, b"key", |row| f32::from_le_bytes(*row.first_chunk().unwrap()))
        .unwrap()
        .unwrap()
}

#[test]
fn vectors_of_every_type_and_length_score_as_plain_sums_do() {
    let mut random = fastrand::Rng::with_seed(1);
    // Every length up to past the widest loop's stride, so that each has its tail.
    for length in (1..=140).chain([255, 256, 257, 384, 1000]) {
        // All types hold these exactly.
        let stored = Vec::from_iter((0..length).map(|_| f32::from(random.i8(..) | 1)));
        let vector = Vec::from_iter((0..length).map(|_| 200.0 * random.f32() - 100.0));
        let sum = |term: fn(f64, f64) -> f64| -> f64 {
            stored.iter().zip(&vector).map(|(&a, &b)| term(a.into(), b.into())).sum()
        };
        let (dot, norms) = (sum(|a, b| a * b), (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt());
        let distance = sum(|a, b| (a - b) * (a - b)).sqrt();
        let cases =
            [(Metric::Dot, dot, norms), (Metric::Cosine, dot / norms, 1.0), (Metric::L2, distance, distance)];
        for (metric, expected, scale) in cases {
            for number in [Number::Float16, Number::Float32, Number::Float64, Number::Int8] {
                let found = f64::from(score(number, &stored, &vector, metric));
                assert!(
                    (found - expected).abs() <= 1e-5 * scale,
                    "{metric:?} of {length} {number:?}: {found}, not {expected}"
                );
            }
        }
    }
}
