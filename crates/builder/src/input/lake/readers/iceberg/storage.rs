//! Gives the crate `iceberg` our storage layer, for the whole files that it reads.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use iceberg::io::{
    FileIO, FileIOBuilder, FileMetadata, FileRead, FileWrite, InputFile, OutputFile, Storage, StorageConfig,
    StorageFactory,
};
use iceberg::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

use crate::input::lake::Fault;
use crate::input::lake::readers::files::Files;

/// The traits ask for serde, to send it to other machines. Nothing here does that.
#[derive(Clone, Serialize, Deserialize)]
struct TableFiles {
    #[serde(skip)]
    files: Option<Arc<Files>>,
}

pub(super) fn file_io(files: &Arc<Files>) -> FileIO {
    FileIOBuilder::new(Arc::new(TableFiles { files: Some(files.clone()) })).build()
}

impl std::fmt::Debug for TableFiles {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("TableFiles")
    }
}

fn refuse<T>() -> Result<T> {
    Err(Error::new(ErrorKind::FeatureUnsupported, "a build only reads a table's metadata, in whole files"))
}

#[typetag::serde]
impl StorageFactory for TableFiles {
    fn build(&self, _: &StorageConfig) -> Result<Arc<dyn Storage>> {
        Ok(Arc::new(self.clone()))
    }
}

#[async_trait]
#[typetag::serde]
impl Storage for TableFiles {
    async fn read(&self, path: &str) -> Result<Bytes> {
        let Some(files) = &self.files else { return refuse() };
        let failed = |fault: Fault| Error::new(ErrorKind::Unexpected, fault.to_string());
        files.read(&files.locate(path).map_err(failed)?).await.map_err(failed)
    }

    fn new_input(&self, path: &str) -> Result<InputFile> {
        Ok(InputFile::new(Arc::new(self.clone()), path.into()))
    }

    async fn exists(&self, _: &str) -> Result<bool> {
        refuse()
    }

    async fn metadata(&self, _: &str) -> Result<FileMetadata> {
        refuse()
    }

    async fn reader(&self, _: &str) -> Result<Box<dyn FileRead>> {
        refuse()
    }

    async fn write(&self, _: &str, _: Bytes) -> Result<()> {
        refuse()
    }

    async fn writer(&self, _: &str) -> Result<Box<dyn FileWrite>> {
        refuse()
    }

    async fn delete(&self, _: &str) -> Result<()> {
        refuse()
    }

    async fn delete_prefix(&self, _: &str) -> Result<()> {
        refuse()
    }

    async fn delete_stream(&self, _: BoxStream<'static, String>) -> Result<()> {
        refuse()
    }

    fn new_output(&self, _: &str) -> Result<OutputFile> {
        refuse()
    }
}
