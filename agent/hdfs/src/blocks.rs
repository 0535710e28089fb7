//! Moves files' bytes to and from the DataNodes, with `hdfs-native`.

use std::{
    collections::BTreeMap,
    io,
    num::NonZeroUsize,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use hdfs_native::{Client, ClientBuilder, WriteOptions, file::FileReader};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

use crate::{
    Config, Error, Namespace, Version,
    close::close,
    threads::{Threads, within},
};

const MAX_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// Blocks move and their tokens expire, so a file's locations are kept only this long.
const LOCATIONS_LIFE: Duration = Duration::from_secs(60);
const OPEN_TIMEOUT: Duration = Duration::from_secs(15);
/// The library gives up on a silent DataNode after 8 s, so this lets it try another.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// This limits each step of a write, and the wait for its memory.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
/// The library queues this much of a long write while the DataNodes are slower than its source.
const BYTES_OF_A_WRITE: u64 = 7 << 20;
const BYTES_OF_LONG_WRITES: usize = 42 << 20;
/// Writes of up to this size have memory of their own, so that a commit never waits for data files.
const SHORT_WRITE_BYTES: u64 = 1 << 20;
const BYTES_OF_SHORT_WRITES: usize = 8 << 20;

/// Opens files for reading, and writes new ones.
pub struct Blocks {
    config: Arc<Config>,
    names: Namespace,
    threads: Arc<Threads>,
    file_mode: u32,
    /// The library would wait for ever for a NameNode that hangs. So there is a client that begins
    /// with each, and the one for the active NameNode is used.
    clients: Mutex<BTreeMap<usize, Client>>,
    open_files: Mutex<LruCache<Version, (Instant, OpenFile)>>,
    long_writes: Semaphore,
    short_writes: Semaphore,
}

/// The locations that a file's blocks had when it was opened. The caller checks afterwards that the
/// file still has the version that it asked for.
#[derive(Clone)]
pub struct OpenFile {
    reader: Arc<FileReader>,
    threads: Arc<Threads>,
}

impl Blocks {
    pub(crate) fn new(
        config: Arc<Config>,
        names: Namespace,
        threads: Arc<Threads>,
        file_mode: u32,
    ) -> Self {
        Self {
            config,
            names,
            threads,
            file_mode,
            clients: Mutex::default(),
            open_files: LruCache::new(MAX_OPEN_FILES).into(),
            long_writes: Semaphore::new(BYTES_OF_LONG_WRITES),
            short_writes: Semaphore::new(BYTES_OF_SHORT_WRITES),
        }
    }

    fn client(&self) -> Result<Client, Error> {
        let active = self.names.name_nodes.active();
        let mut clients = self.clients.lock();
        if let Some(client) = clients.get(&active) {
            return Ok(client.clone());
        }
        let mut builder = ClientBuilder::new()
            .with_url("hdfs://datacache")
            .with_config(library_settings(&self.config, active))
            .with_io_runtime(self.threads.handle.clone());
        if let Some(user) = self.config.effective_user() {
            builder = builder.with_user(user);
        }
        if let Some(kerberos) = &self.config.kerberos {
            builder = builder
                .with_kerberos_principal(&kerberos.principal)
                .with_kerberos_keytab(kerberos.keytab_name())
                .with_kerberos_cache(kerberos.cache_name());
        }
        let client = builder.build()?;
        clients.insert(active, client.clone());
        Ok(client)
    }

    pub async fn open(&self, version: Version) -> Result<OpenFile, Error> {
        if let Some((opened_at, file)) = self.open_files.lock().get(&version)
            && opened_at.elapsed() < LOCATIONS_LIFE
        {
            return Ok(file.clone());
        }
        let client = self.client()?;
        let opening = async move { Ok(client.read(&version.path()).await?) };
        let opening = self.threads.run(opening);
        let Ok(reader) = timeout(OPEN_TIMEOUT, opening).await else {
            self.clients.lock().clear();
            let cause = format!("opening took more than {} s", OPEN_TIMEOUT.as_secs());
            return Err(Error::Unavailable(cause));
        };
        let file = OpenFile {
            reader: Arc::new(reader?),
            threads: self.threads.clone(),
        };
        if file.length() == version.length {
            let entry = (Instant::now(), file.clone());
            self.open_files.lock().put(version, entry);
        }
        Ok(file)
    }

    /// Has the next read of this version ask for its locations anew, and try every DataNode again.
    pub fn forget(&self, version: Version) {
        self.open_files.lock().pop(&version);
    }

    /// Writes a new file of `length` bytes in a directory that exists. After an error, the caller
    /// deletes what there is of it.
    pub async fn write(
        &self,
        path: &str,
        length: u64,
        mut pieces: BoxStream<'static, io::Result<Bytes>>,
    ) -> Result<(), Error> {
        let memory = length.min(BYTES_OF_A_WRITE) as u32;
        let pool = match length {
            ..=SHORT_WRITE_BYTES => &self.short_writes,
            _ => &self.long_writes,
        };
        let Ok(_memory) = timeout(WRITE_TIMEOUT, pool.acquire_many(memory)).await else {
            return Err(Error::Busy);
        };
        let client = self.client()?;
        let names = self.names.clone();
        let path = path.to_owned();
        let options = WriteOptions::default()
            .permission(self.file_mode)
            .create_parent(false);
        let writing = async move {
            let mut writer =
                within(WRITE_TIMEOUT, "creating", client.create(&path, options)).await?;
            let mut written = 0;
            while let Some(piece) = pieces.next().await {
                written += within(WRITE_TIMEOUT, "writing", writer.write_bytes(piece?)).await?;
            }
            if written as u64 != length {
                return Err(Error::Unavailable("the data has another length".into()));
            }
            within(
                WRITE_TIMEOUT,
                "closing",
                close(writer, &names, &path, length),
            )
            .await
        };
        self.threads.run(writing).await
    }
}

/// `first` is the index of the NameNode to begin with.
fn library_settings(config: &Config, first: usize) -> BTreeMap<String, String> {
    let mut settings = BTreeMap::new();
    let mut set = |name: &str, value: &str| settings.insert(name.to_owned(), value.to_owned());
    set("dfs.client.socket-timeout", "8000");
    set("dfs.client.failover.sleep.base.millis", "200");
    set("dfs.client.failover.sleep.max.millis", "2000");
    if config.kerberos.is_some() {
        // The DataNodes choose the level. Those on privileged ports are not asked.
        set("dfs.data.transfer.protection", "authentication");
    }
    for (name, value) in &config.settings {
        set(name, value);
    }
    let authentication = config.kerberos.as_ref().map_or("simple", |_| "kerberos");
    set("hadoop.security.authentication", authentication);
    let order = (first..config.name_nodes.len()).chain(0..first);
    let names: Vec<_> = order.map(|index| index.to_string()).collect();
    set("dfs.ha.namenodes.datacache", &names.join(","));
    for (index, address) in config.name_nodes.iter().enumerate() {
        set(
            &format!("dfs.namenode.rpc-address.datacache.{index}"),
            address,
        );
    }
    settings
}

impl OpenFile {
    /// Returns how much can be read. That leaves out a last block that is being written.
    pub fn length(&self) -> u64 {
        self.reader.file_length() as u64
    }

    /// Reads a range, which must lie within [`Self::length`].
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>, Error> {
        let length = (range.end - range.start) as usize;
        let reader = self.reader.clone();
        let reading = async move {
            let mut stream = reader
                .read_range_stream(range.start as usize, length)
                .boxed();
            let mut pieces = Vec::new();
            while let Some(piece) =
                within(READ_TIMEOUT, "reading a block", stream.try_next()).await?
            {
                pieces.push(piece);
            }
            if pieces.iter().map(Bytes::len).sum::<usize>() != length {
                return Err(Error::Unavailable("its blocks have another length".into()));
            }
            Ok(pieces)
        };
        self.threads.run(reading).await
    }
}
