//! `ReadMany`. Its answer is written out here, so that rows are copied once.

use bytes::Bytes;
use lockstep_proto::v1::table_read::Read;
use lockstep_proto::v1::{
    BatchGetPackedRowsResponse, BatchGetResponse, BatchGetRowsResponse, ReadManyRequest, TableRead,
};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len};
use tonic::Status;

use super::{ARROW_FIELD, Arrival, Call, ROWS_FIELD};
use crate::budget::Hold;
use crate::read::{Filled, Form, Part, Query, Reader, Wanted, check_read_count};
use crate::serve::arrow;
use crate::serve::framing::{Reply, encode_with};
use crate::tokens::Token;

/// The numbers of fields in `read.proto`.
const ANSWERS_FIELD: u32 = 1;
const VALUES_KIND: u32 = 1;
const ROWS_KIND: u32 = 2;
const PACKED_ROWS_KIND: u32 = 3;

/// A `TableAnswer`, with its last field of bytes still in pieces.
struct Answer {
    head: Head,
    pieces: Vec<Bytes>,
}

enum Head {
    Values(BatchGetResponse),
    Rows(BatchGetRowsResponse),
    PackedRows(BatchGetPackedRowsResponse),
}

impl Call {
    pub(super) async fn read_many(mut self, request: impl Arrival) -> Result<Reply, Status> {
        let ReadManyRequest { reads } = self.receive(request).await?;
        let Self { reader, token, mut hold } = self;
        let parts = check_read_count(reads.len())
            .and_then(|()| reads.iter().map(|read| part_of(&reader, token, read)).collect());
        let parts: Vec<_> = parts.inspect_err(|status| reader.note_failure(token, status))?;
        let (mut answers, mut arrow_bytes) = (Vec::with_capacity(parts.len()), 0);
        for (at, filled) in reader.read_many(token, &parts, None, &mut hold).await?.into_iter().enumerate() {
            let answer = Answer::of(&reads[at], &parts[at], filled, &mut hold).await?;
            if let Head::Rows(_) = answer.head {
                arrow_bytes += answer.tail_bytes();
                arrow::check_size(arrow_bytes)?;
                // Each may be small enough for this thread, and all together not.
                if arrow_bytes > arrow::QUICK_BYTES {
                    tokio::task::yield_now().await;
                }
            }
            answers.push(answer);
        }
        let lengths: Vec<_> = answers.iter().map(Answer::body_bytes).collect();
        let length = answers
            .iter()
            .zip(&lengths)
            .map(|(it, &bytes)| framed(ANSWERS_FIELD, framed(it.kind(), bytes)))
            .sum();
        hold.grow_to(2 * length).await?;
        let message =
            encode_with(length, |out| answers.iter().zip(lengths).for_each(|(it, bytes)| it.put(bytes, out)));
        Ok(hold.into_outgoing(message).into())
    }
}

fn part_of<'a>(reader: &Reader, token: Option<Token>, read: &'a TableRead) -> Result<Part<'a>, Status> {
    let (batch, form, partial) = match &read.read {
        Some(Read::Values(batch)) => (batch, Form::Values, batch.partial),
        Some(Read::Rows(batch)) => (batch, Form::Rows, None),
        Some(Read::PackedRows(batch)) => (batch, Form::Rows, batch.partial),
        None => return Err(Status::invalid_argument("each read needs values, rows or packed_rows")),
    };
    let (pin, wanted) =
        (reader.views.pin_of(&batch.pin), Wanted { form, transform: batch.transform.as_ref() });
    Ok(Part {
        query: Query { token, store: &batch.store, pin, wanted },
        keys: &batch.keys,
        partial,
        view: None,
    })
}

impl Answer {
    async fn of(read: &TableRead, part: &Part<'_>, filled: Filled, hold: &mut Hold) -> Result<Self, Status> {
        let Filled { view, values, gaps } = filled;
        if part.query.wanted.form == Form::Values {
            let head = Head::Values(BatchGetResponse { origin: Some(view.choice.origin), values, gaps });
            return Ok(Self { head, pieces: Vec::new() });
        }
        let shape = view.shape(part.query.wanted.transform).map_err(|status| part.blame(status))?;
        let origin = Some(view.choice.origin);
        if let Some(Read::Rows(_)) = read.read {
            let pieces = vec![arrow::encode(shape, values, hold).await?.into()];
            return Ok(Self {
                head: Head::Rows(BatchGetRowsResponse { origin, ..Default::default() }),
                pieces,
            });
        }
        let (columns, (spans, pieces)) = (shape.to_string(), values.into_packed());
        hold.grow_to(hold.bytes() + 2 * (columns.len() + spans.len())).await?;
        let head =
            BatchGetPackedRowsResponse { origin, columns, spans: spans.into(), gaps, ..Default::default() };
        Ok(Self { head: Head::PackedRows(head), pieces })
    }

    fn kind(&self) -> u32 {
        match self.head {
            Head::Values(_) => VALUES_KIND,
            Head::Rows(_) => ROWS_KIND,
            Head::PackedRows(_) => PACKED_ROWS_KIND,
        }
    }

    fn tail_bytes(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum()
    }

    fn body_bytes(&self) -> usize {
        match &self.head {
            Head::Values(head) => head.encoded_len(),
            Head::Rows(head) => head.encoded_len() + framed(ARROW_FIELD, self.tail_bytes()),
            Head::PackedRows(head) => head.encoded_len() + framed(ROWS_FIELD, self.tail_bytes()),
        }
    }

    fn put(&self, body_bytes: usize, out: &mut Vec<u8>) {
        begin_field(ANSWERS_FIELD, framed(self.kind(), body_bytes), out);
        begin_field(self.kind(), body_bytes, out);
        match &self.head {
            Head::Values(head) => head.encode_raw(out),
            Head::Rows(head) => {
                head.encode_raw(out);
                begin_field(ARROW_FIELD, self.tail_bytes(), out);
            }
            Head::PackedRows(head) => {
                head.encode_raw(out);
                begin_field(ROWS_FIELD, self.tail_bytes(), out);
            }
        }
        self.pieces.iter().for_each(|piece| out.extend_from_slice(piece));
    }
}

/// The length of a field that holds so many bytes.
fn framed(field: u32, bytes: usize) -> usize {
    key_len(field) + encoded_len_varint(bytes as u64) + bytes
}

fn begin_field(field: u32, bytes: usize, out: &mut Vec<u8>) {
    encode_key(field, WireType::LengthDelimited, out);
    encode_varint(bytes as u64, out);
}
