//! Files that people write, as their editors and shells save them.

use std::path::Path;
use std::{fs, io};

/// Takes UTF-8, and UTF-16 with its byte-order mark, which is what `>` writes in Windows PowerShell.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => str::from_utf8(rest).ok().map(String::from),
    };
    text.filter(|text| !text.contains('\0'))
}

/// The error names the file.
pub fn read_text(path: &Path) -> io::Result<String> {
    let not_text = || io::Error::new(io::ErrorKind::InvalidData, "it is not text; save it as UTF-8");
    let text = fs::read(path).and_then(|bytes| decode_text(&bytes).ok_or_else(not_text));
    text.map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display())))
}
