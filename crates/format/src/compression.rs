//! Values compressed one by one with zstd and a dictionary that the whole version shares.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx, DDict};

use crate::{Compression, Error, MAX_VALUE_BYTES, Manifest, Value};

pub(crate) const LEVEL: i32 = 3;
/// Every frame starts with these bytes, so they are not stored.
const FRAME_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const MAX_FRAME_HEADER_BYTES: usize = 18;
/// A thread keeps no larger buffer between values.
const KEPT_BUFFER_BYTES: usize = 256 << 10;

fn zstd_error(code: usize) -> Error {
    Error::Zstd(zstd_safe::get_error_name(code))
}

impl Value<'_> {
    /// The size of what the user wrote, without decompressing it. 0 for a value that cannot be decompressed.
    #[inline]
    pub fn plain_bytes(&self) -> usize {
        if !self.compressed {
            return self.stored.len();
        }
        let mut header = [0; MAX_FRAME_HEADER_BYTES];
        header.iter_mut().zip(FRAME_MAGIC.iter().chain(self.stored)).for_each(|(to, from)| *to = *from);
        stated_size(&header).unwrap_or(0)
    }
}

fn stated_size(frame: &[u8]) -> Option<usize> {
    let size = zstd_safe::get_frame_content_size(frame).ok().flatten()?;
    (size <= MAX_VALUE_BYTES as u64).then_some(size as usize)
}

pub struct Compressor {
    context: CCtx<'static>,
    frame: Vec<u8>,
}

impl Compressor {
    pub fn new(dictionary: &[u8]) -> Result<Self, Error> {
        let mut context = CCtx::create();
        context.set_parameter(CParameter::CompressionLevel(LEVEL)).map_err(zstd_error)?;
        context.set_parameter(CParameter::DictIdFlag(false)).map_err(zstd_error)?;
        context.load_dictionary(dictionary).map_err(zstd_error)?;
        Ok(Self { context, frame: Vec::new() })
    }

    /// The value compressed, or as it is if that is no smaller.
    pub fn compress<'a>(&'a mut self, value: &'a [u8]) -> Result<Value<'a>, Error> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLarge(value.len()));
        }
        self.frame.clear();
        self.frame.reserve(zstd_safe::compress_bound(value.len()));
        self.context.compress2(&mut self.frame, value).map_err(zstd_error)?;
        let stored = &self.frame[FRAME_MAGIC.len()..];
        Ok(if stored.len() < value.len() { Value { stored, compressed: true } } else { Value::plain(value) })
    }
}

/// A version's prepared dictionary. Make one per version, and share it between threads.
#[derive(Default)]
pub struct Decompressor {
    dictionary: Option<DDict<'static>>,
}

impl std::fmt::Debug for Decompressor {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Decompressor").finish_non_exhaustive()
    }
}

thread_local! {
    static CONTEXT_AND_FRAME: RefCell<(DCtx<'static>, Vec<u8>)> = RefCell::new((DCtx::create(), Vec::new()));
}

impl Decompressor {
    /// Works for any version, compressed or not.
    pub fn new(manifest: &Manifest) -> Result<Self, Error> {
        let dictionary = match manifest.compression() {
            Some(Compression::Zstd { dictionary }) if !dictionary.is_empty() => {
                Some(DDict::try_create(dictionary).ok_or(Error::Zstd("the dictionary is not valid"))?)
            }
            _ => None,
        };
        Ok(Self { dictionary })
    }

    /// The value that the user wrote: the stored bytes themselves, or `buffer` filled anew.
    #[inline(always)]
    pub fn plain<'a>(&self, value: Value<'a>, buffer: &'a mut Vec<u8>) -> Result<&'a [u8], Error> {
        if !value.compressed {
            return Ok(value.stored);
        }
        self.decompress(value.stored, buffer)?;
        Ok(buffer)
    }

    fn decompress(&self, stored: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        CONTEXT_AND_FRAME.with_borrow_mut(|(context, frame)| {
            frame.extend_from_slice(&FRAME_MAGIC);
            frame.extend_from_slice(stored);
            let result = self.decompress_frame(context, frame, out);
            frame.clear();
            frame.shrink_to(KEPT_BUFFER_BYTES);
            result
        })
    }

    fn decompress_frame(&self, context: &mut DCtx<'_>, frame: &[u8], out: &mut Vec<u8>) -> Result<(), Error> {
        let size = stated_size(frame).ok_or(Error::Zstd("a value's size is missing or past the limit"))?;
        out.clear();
        out.reserve(size);
        let written = match &self.dictionary {
            Some(dictionary) => context.decompress_using_ddict(out, frame, dictionary),
            None => context.decompress(out, frame),
        };
        if written.map_err(zstd_error)? != size {
            return Err(Error::Zstd("a value is not of the size that it states"));
        }
        Ok(())
    }
}
