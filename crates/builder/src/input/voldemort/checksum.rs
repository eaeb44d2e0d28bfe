//! Voldemort's checksum of a folder: a digest of its files' digests.

use std::io::{self, Read};

use lockstep_format::Md5Hasher;

#[derive(Clone)]
pub(crate) enum Checksum {
    Md5(Md5Hasher),
    Crc32(crc32fast::Hasher),
    Adler32(u32),
}

impl Checksum {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "md5" => Some(Self::Md5(Md5Hasher::default())),
            "crc32" => Some(Self::Crc32(crc32fast::Hasher::new())),
            "adler32" => Some(Self::Adler32(1)),
            _ => None,
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(hasher) => hasher.update(bytes),
            Self::Crc32(hasher) => hasher.update(bytes),
            Self::Adler32(sum) => *sum = zlib_rs::adler32::adler32(*sum, bytes),
        }
    }

    /// The 32-bit sums are widened to eight bytes.
    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Md5(hasher) => hasher.finish().md5.0.to_vec(),
            Self::Crc32(hasher) => u64::from(hasher.finalize()).to_be_bytes().to_vec(),
            Self::Adler32(sum) => u64::from(sum).to_be_bytes().to_vec(),
        }
    }
}

/// Sums a file as it is read.
pub(crate) struct Summed<R> {
    pub file: R,
    pub checksum: Option<Checksum>,
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read(buffer)?;
        self.checksum.iter_mut().for_each(|checksum| checksum.update(&buffer[..read]));
        Ok(read)
    }
}
