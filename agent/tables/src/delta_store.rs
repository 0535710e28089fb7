//! One bucket of a `Lake`, as the read-only object store that the Delta kernel's engine takes.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, PoisonError},
};

use async_trait::async_trait;
use delta_kernel::object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
    path::Path,
};
use futures::{StreamExt, stream, stream::BoxStream};
use tokio::{runtime::Handle, sync::mpsc};

use crate::{File, Lake, list, read_metadata};

pub struct Store {
    lake: Arc<dyn Lake>,
    bucket: String,
    /// The engine has a runtime of its own, which ends with it. The lake's connections and fills must not be on that.
    runtime: Handle,
    /// By key.
    read: Mutex<BTreeMap<String, File>>,
}

fn failed(error: impl Into<anyhow::Error>) -> Error {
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
    let (location, e_tag) = (Path::parse(&file.key)?, file.etag.clone());
    Ok(ObjectMeta {
        location,
        last_modified: Default::default(),
        size: file.size,
        e_tag,
        version: None,
    })
}

impl Store {
    pub fn new(lake: Arc<dyn Lake>, bucket: String) -> Self {
        Self {
            lake,
            bucket,
            runtime: Handle::current(),
            read: Mutex::default(),
        }
    }

    /// The objects that have been read.
    pub fn take_read(&self) -> Vec<File> {
        std::mem::take(&mut *self.read.lock().unwrap_or_else(PoisonError::into_inner))
            .into_values()
            .collect()
    }
}

#[async_trait]
impl ObjectStore for Store {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let (lake, bucket, key) = (self.lake.clone(), self.bucket.clone(), location.to_string());
        let get = async move {
            let Some(file) = lake.stat(&bucket, &key).await? else {
                return anyhow::Ok(None);
            };
            let range = options
                .range
                .map_or(Ok(0..file.size), |range| range.as_range(file.size))?;
            let bytes = read_metadata(
                &*lake,
                &file,
                if options.head { 0..0 } else { range.clone() },
            )
            .await?;
            Ok(bytes.map(|bytes| (file, range, bytes)))
        };
        let missing = || Error::NotFound {
            path: location.to_string(),
            source: "it does not exist".into(),
        };
        let (file, range, bytes) = self
            .runtime
            .spawn(get)
            .await
            .map_err(failed)?
            .map_err(failed)?
            .ok_or_else(missing)?;
        let (meta, payload) = (
            describe(&file)?,
            GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed()),
        );
        self.read
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(file.key.clone(), file);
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
        let mut files = list(
            self.lake.clone(),
            self.bucket.clone(),
            prefix,
            offset.to_string(),
        )
        .boxed();
        let (sender, mut receiver) = mpsc::channel(1000);
        self.runtime.spawn(async move {
            while let Some(file) = files.next().await
                && sender
                    .send(file.map_err(failed).and_then(|file| describe(&file)))
                    .await
                    .is_ok()
            {}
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

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}", self.bucket)
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
