//! All records of a version in their stored order, a page at a time.

use std::ops::Deref;

use bytes::Bytes;
use lockstep_format::{Damage, FileKind, MAX_KEY_BYTES, MAX_VALUE_BYTES, Scan};
use lockstep_read::{Decoder, PAGE_BYTES, Wanted};

use super::Version;
use super::window::{MOST_AHEAD_BYTES, Window};
use crate::Error;

/// No record is as long.
const PAST_ANY_RECORD_BYTES: usize = MAX_VALUE_BYTES + 2 * MAX_KEY_BYTES;

/// A key and its value.
type Pair<T> = (T, T);

/// A cursor over a version, which holds a few MiB of it at a time.
pub struct Records<V> {
    version: V,
    number: u32,
    /// That partition's data file, and where its next record starts.
    data: Option<(Window, usize)>,
    /// Held back until the records before it were given.
    failure: Option<Error>,
    page: std::vec::IntoIter<Pair<Bytes>>,
    current: Option<Pair<Bytes>>,
}

impl<V: Deref<Target = Version>> Records<V> {
    pub fn of(version: V) -> Self {
        Self { version, number: 0, data: None, failure: None, page: Vec::new().into_iter(), current: None }
    }

    /// The next record; `None` at the end.
    pub fn advance(&mut self) -> Result<Option<Pair<&[u8]>>, Error> {
        if self.page.as_slice().is_empty() {
            self.page = self.next_page(Wanted::WHOLE)?.into_iter();
        }
        self.current = self.page.next();
        Ok(self.current.as_ref().map(|(key, value)| (&key[..], &value[..])))
    }

    /// The next records; none at the end.
    pub fn next_page(&mut self, wanted: Wanted<'_>) -> Result<Vec<Pair<Bytes>>, Error> {
        let Self { version, number, data, failure, .. } = self;
        let version: &Version = version;
        let (mut decoder, mut page) = (version.decoder(wanted)?, Page::default());
        while failure.is_none()
            && decoder.work_bytes < PAGE_BYTES
            && *number < version.manifest.partition_count()
        {
            match page.add_next(version, *number, data, &mut decoder) {
                Ok(true) => {}
                Ok(false) => (*number, *data) = (*number + 1, None),
                Err(error) => *failure = Some(error),
            }
        }
        if let Some(error) = failure.take_if(|_| page.lengths.is_empty()) {
            return Err(error);
        }
        let mut bytes = Bytes::from(page.bytes);
        Ok(page
            .lengths
            .into_iter()
            .map(|(key, value)| (bytes.split_to(key), bytes.split_to(value)))
            .collect())
    }
}

#[derive(Default)]
struct Page {
    bytes: Vec<u8>,
    lengths: Vec<Pair<usize>>,
}

impl Page {
    /// Says whether the partition had another record.
    fn add_next(
        &mut self,
        version: &Version,
        number: u32,
        data: &mut Option<(Window, usize)>,
        decoder: &mut Decoder<'_>,
    ) -> Result<bool, Error> {
        let (window, position) = match data {
            Some(data) => data,
            empty => empty.insert((Window::open(version, number, FileKind::Data)?, first_position())),
        };
        if *position == window.size {
            return Ok(false);
        }
        window.ahead_bytes = MOST_AHEAD_BYTES;
        let length = length_at(window, *position)?.map_err(version.failed(number))?;
        let record = &window.at_least(*position..*position + length)?[..length];
        let checked = decoder.check(record, *position).map_err(version.failed(number))?;
        let key = checked.record.key;
        let value = version.value_of(checked, number)?;
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.lengths.push((key.len(), value.len()));
        *position += length;
        Ok(true)
    }
}

fn first_position() -> usize {
    Scan::new(&[], 0).position() as usize
}

/// Of the record that starts here. The window grows until it holds all of it.
fn length_at(window: &mut Window, position: usize) -> Result<Result<usize, Damage>, Error> {
    // A scan passes over the start of what it is given, as it does that of a file.
    let (start, size, mut end) = (position - first_position(), window.size, position + 1);
    loop {
        let bytes = window.at_least(start..end)?;
        match Scan::new(bytes, 0).peek() {
            Ok(Some(record)) => return Ok(Ok(record.encoded.len())),
            _ if start + bytes.len() < size && bytes.len() < PAST_ANY_RECORD_BYTES => {
                end = start + (2 * bytes.len()).min(PAST_ANY_RECORD_BYTES);
            }
            _ => return Ok(Err(Damage::new(FileKind::Data, position, "a record's lengths do not fit"))),
        }
    }
}
