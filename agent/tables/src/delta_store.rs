//! One bucket of a `Lake`, as the read-only object store that the Delta kernel's engine takes.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use async_trait::async_trait;
use delta_kernel::object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    path::Path,
};
use futures::{StreamExt, stream, stream::BoxStream};
use tokio::{runtime::Handle, sync::mpsc};

use crate::lake::{File, Lake, list_all, read_metadata};

const MAX_QUEUED_FILES: usize = 1000;

/// An object store that lists and reads one bucket, and remembers which objects were read.
pub struct LakeStore {
    pub lake: Arc<dyn Lake>,
    bucket: String,
    /// The caller's runtime. The engine has one of its own, which ends with it, so the lake's
    /// connections and fills must not be on that.
    runtime: Handle,
    /// The objects that have been read, by key.
    files_read: Mutex<BTreeMap<String, File>>,
}

fn store_error(error: impl Into<anyhow::Error>) -> Error {
    Error::Generic {
        store: "lake",
        source: error.into().into(),
    }
}

fn unsupported<T>() -> Result<T> {
    Err(Error::NotSupported {
        source: "tables are only listed and read".into(),
    })
}

fn describe(file: &File) -> Result<ObjectMeta> {
    Ok(ObjectMeta {
        location: Path::parse(&file.key)?,
        last_modified: Default::default(),
        size: file.size,
        e_tag: file.etag.clone(),
        version: None,
    })
}

impl LakeStore {
    pub fn new(lake: Arc<dyn Lake>, bucket: String) -> Self {
        Self {
            lake,
            bucket,
            runtime: Handle::current(),
            files_read: Mutex::default(),
        }
    }

    /// Returns the objects that have been read, and forgets them.
    pub fn take_files_read(&self) -> Vec<File> {
        let files = std::mem::take(&mut *self.files_read());
        files.into_values().collect()
    }

    fn files_read(&self) -> MutexGuard<'_, BTreeMap<String, File>> {
        self.files_read
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

#[async_trait]
impl ObjectStore for LakeStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let lake = self.lake.clone();
        let bucket = self.bucket.clone();
        let key = location.to_string();
        let get = async move {
            let Some(file) = lake.stat(&bucket, &key).await? else {
                return anyhow::Ok(None);
            };
            let range = options
                .range
                .map_or(Ok(0..file.size), |range| range.as_range(file.size))?;
            let wanted = if options.head { 0..0 } else { range.clone() };
            let bytes = read_metadata(&*lake, &file, wanted).await?;
            Ok(bytes.map(|bytes| (file, range, bytes)))
        };
        let missing = || Error::NotFound {
            path: location.to_string(),
            source: "it does not exist".into(),
        };
        let outcome = self.runtime.spawn(get).await.map_err(store_error)?;
        let (file, range, bytes) = outcome.map_err(store_error)?.ok_or_else(missing)?;
        let meta = describe(&file)?;
        let payload = GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed());
        self.files_read().insert(file.key.clone(), file);
        Ok(GetResult {
            payload,
            meta,
            range,
            attributes: Default::default(),
        })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_with_offset(prefix, &Path::default())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = prefix
            .map(|prefix| format!("{prefix}/"))
            .unwrap_or_default();
        let mut files = list_all(&self.lake, &self.bucket, &prefix, offset.as_ref());
        let (sender, mut receiver) = mpsc::channel(MAX_QUEUED_FILES);
        self.runtime.spawn(async move {
            while let Some(file) = files.next().await {
                let meta = file.map_err(store_error).and_then(|file| describe(&file));
                if sender.send(meta).await.is_err() {
                    break;
                }
            }
        });
        stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        unsupported()
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        unsupported()
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        unsupported()
    }

    fn delete_stream(
        &self,
        _: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        stream::iter([unsupported()]).boxed()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        unsupported()
    }
}

impl fmt::Display for LakeStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}", self.bucket)
    }
}

impl fmt::Debug for LakeStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
