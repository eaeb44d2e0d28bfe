//! Replies in RESP2 or RESP3.

use lockstep_proto::Values;
use tonic::{Code, Status};

#[derive(Default)]
pub struct Replies {
    pub bytes: Vec<u8>,
    pub resp3: bool,
}

impl Replies {
    pub fn ok(&mut self) {
        self.line(b'+', "OK");
    }

    pub fn line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        // Messages quote what clients sent.
        self.bytes.extend(text.bytes().map(|byte| if byte.is_ascii_control() { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn error(&mut self, text: &str) {
        self.line(b'-', text);
    }

    pub fn refusal(&mut self, status: &Status) {
        let word = match status.code() {
            Code::Unauthenticated => "NOAUTH",
            Code::PermissionDenied => "NOPERM",
            Code::Unavailable | Code::ResourceExhausted => "TRYAGAIN",
            _ => "ERR",
        };
        self.error(&format!("{word} {}", status.message()));
    }

    pub fn integer(&mut self, number: i64) {
        self.line(b':', &number.to_string());
    }

    #[inline]
    pub fn value(&mut self, value: Option<&[u8]>) {
        let Some(value) = value else {
            return self.bytes.extend_from_slice(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" });
        };
        self.header(b'$', value.len());
        self.bytes.extend_from_slice(value);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub fn values(&mut self, values: &Values) {
        // Growing in small steps would copy the same bytes again and again.
        self.bytes.reserve(values.total_bytes() + 16 * values.len());
        values.iter().for_each(|value| self.value(value));
    }

    pub fn count(&mut self, number: usize) {
        self.header(b':', number);
    }

    pub fn text(&mut self, text: &str) {
        self.value(Some(text.as_bytes()));
    }

    pub fn texts(&mut self, texts: &[&str]) {
        texts.iter().for_each(|text| self.text(text));
    }

    pub fn array(&mut self, length: usize) {
        self.header(b'*', length);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.resp3 { self.header(b'%', pairs) } else { self.array(2 * pairs) }
    }

    #[inline]
    pub fn header(&mut self, kind: u8, number: usize) {
        let digit = |number: usize| b'0' + (number % 10) as u8;
        // Fixed lengths for the usual sizes, which compile to plain stores.
        match number {
            ..10 => self.bytes.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
            10..100 => self.bytes.extend_from_slice(&[kind, digit(number / 10), digit(number), b'\r', b'\n']),
            100..1000 => {
                let (hundreds, tens) = (digit(number / 100), digit(number / 10));
                self.bytes.extend_from_slice(&[kind, hundreds, tens, digit(number), b'\r', b'\n']);
            }
            _ => {
                self.bytes.push(kind);
                let powers = (0..=number.ilog10()).rev();
                self.bytes.extend(powers.map(|power| digit(number / 10_usize.pow(power))));
                self.bytes.extend_from_slice(b"\r\n");
            }
        }
    }
}
