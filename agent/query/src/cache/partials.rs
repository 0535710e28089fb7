//! The partial results of one aggregation: those that are cached, and those that are computed and
//! then stored.
//!
//! Invariant: a file's result is stored only when every piece of the file has run to its end. A
//! stream that fails, or is dropped by a LIMIT or a cancellation, stores nothing.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use datacache_crds::admin::QueryStage;
use datafusion::{
    arrow::{array::RecordBatch, compute::concat_batches, datatypes::SchemaRef},
    common::internal_err,
    error::Result,
    execution::TaskContext,
    physical_plan::ExecutionPlanProperties,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::{Plan, key::Key};
use crate::{
    batches::{batch_of, compact, held_bytes},
    context::QueryContext,
    digest::{Digest, digest},
    scan::{Batches, Leaf, Piece, Scan, SelectedFile, divide},
    sql::Mode,
};

/// Small results are merged in batches of about this many rows.
const BATCH_ROWS: usize = 8192;

/// The results that were found for an aggregation's files, and the work that is left.
pub struct Partials {
    query: Arc<QueryContext>,
    title: String,
    hits: Vec<RecordBatch>,
    /// The pieces that each thread computes.
    runs: Vec<Vec<Piece>>,
    /// The files that were not found, by their position among the scan's files.
    misses: HashMap<usize, Mutex<Miss>>,
    groups_ahead: usize,
}

/// A file whose result is being computed.
struct Miss {
    key: Digest,
    pieces_left: usize,
    /// The result so far. It becomes `None` once it is not to be stored.
    batches: Option<Vec<RecordBatch>>,
    computed: QueryStage,
}

impl Miss {
    fn new(key: Digest) -> Self {
        Self {
            key,
            pieces_left: 0,
            batches: Some(Vec::new()),
            computed: QueryStage::default(),
        }
    }
}

impl Partials {
    /// Looks up each file's result, and divides the files that have none among the threads.
    pub fn look_up(query: &Arc<QueryContext>, key: &Key, scan: &Scan) -> Self {
        let started = Instant::now();
        let results = &query.shared.results;
        let is_off = !query.options.settings.keeps_results();
        query.is_passing_through.fetch_or(is_off, Relaxed);
        let mut hits = Vec::new();
        let mut misses = HashMap::new();
        for (file_index, selected) in scan.files.iter().enumerate() {
            let entry_key = entry_key(key, selected);
            match results.partial(&entry_key) {
                Some(batches) if !is_off => hits.extend_from_slice(&batches),
                _ => {
                    misses.insert(file_index, Mutex::new(Miss::new(entry_key)));
                }
            }
        }

        let all = scan.files.len() as u64;
        let found = all - misses.len() as u64;
        if query.mode != Mode::Explain && !is_off {
            results.count_lookups(all, found);
            let probed = QueryStage {
                files: found,
                seconds: started.elapsed().as_secs_f64(),
                ..measure_held(&hits)
            };
            query.count(|profile| &mut profile.probe, probed);
        }
        let name = &key.source.spec.name;
        let title = if is_off {
            format!("passed through for {name}: entryMaxBytes or entryMaxRows is 0")
        } else {
            format!("used for {name}: {found} of the {all} files to read are cached")
        };
        query.note_query_cache(title.clone());

        let missing = scan
            .files
            .iter()
            .enumerate()
            .filter(|(file_index, _)| misses.contains_key(file_index));
        let runs = divide(missing, query.engine.threads);
        for piece in runs.iter().flatten() {
            misses[&piece.file_index].lock().pieces_left += 1;
        }
        Self {
            query: query.clone(),
            title,
            hits,
            runs,
            misses,
            groups_ahead: scan.groups_ahead,
        }
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.runs.iter().flatten()
    }

    /// Says how many row groups one piece fetches ahead. A thread reads as far ahead as in a plain
    /// scan: within a large file, or across small ones.
    pub fn groups_ahead_per_piece(&self) -> usize {
        let groups: usize = self.pieces().map(|piece| piece.groups.len()).sum();
        let pieces = self.pieces().count().max(1);
        (groups / pieces).clamp(1, self.groups_ahead)
    }

    /// Builds the operator that takes the place of `partial`, which has a partition for each piece.
    pub fn plan(mut self, partial: Plan) -> Result<Plan> {
        if partial.output_partitioning().partition_count() != self.pieces().count().max(1) {
            return internal_err!("a partial aggregation has lost track of its files");
        }
        let schema = partial.schema();
        self.hits = coalesce(&self.hits, &schema)?;
        let threads = self
            .runs
            .len()
            .max(self.hits.len())
            .clamp(1, self.query.engine.threads);
        let rows_to_read: u64 = self.pieces().map(Piece::rows).sum();
        let rows = rows_to_read + measure_held(&self.hits).rows;
        let title = format!("QueryCache: {}", self.title);
        let partials = Arc::new(self);
        let open = move |thread, context| {
            partials
                .clone()
                .stream(partial.clone(), thread, threads, context)
        };
        Ok(Leaf::plan(title, schema, threads, rows, open))
    }

    /// Streams one thread's share of the hits, and then computes its run of pieces.
    fn stream(
        self: Arc<Self>,
        partial: Plan,
        thread: usize,
        threads: usize,
        context: Arc<TaskContext>,
    ) -> Batches {
        let own_hits = self.hits.iter().skip(thread).step_by(threads);
        let hits: Vec<_> = own_hits.cloned().map(Ok).collect();
        let first_partition: usize = self.runs.iter().take(thread).map(Vec::len).sum();
        let run = self.runs.get(thread).into_iter().flatten();
        let pieces: Vec<_> = run
            .map(|piece| piece.file_index)
            .zip(first_partition..)
            .collect();
        let pieces_at_once = self.groups_ahead / self.groups_ahead_per_piece();
        let computed = stream::iter(pieces).map(move |(file_index, partition)| {
            self.clone()
                .compute(&partial, file_index, partition, context.clone())
        });
        stream::iter(hits)
            .chain(computed.try_flatten_unordered(pieces_at_once))
            .boxed()
    }

    /// Runs the partial aggregation of one piece, and collects its batches as they pass.
    fn compute(
        self: Arc<Self>,
        partial: &Plan,
        file_index: usize,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<Batches> {
        let batches = partial.execute(partition, context)?;
        let started = Instant::now();
        // `try_unfold` ends at the first error, so a piece that fails is never finished.
        let collected =
            stream::try_unfold((self, batches), move |(partials, mut batches)| async move {
                let Some(batch) = batches.try_next().await? else {
                    partials.finish_piece(file_index, started);
                    return Ok(None);
                };
                partials.collect(file_index, &batch)?;
                Ok(Some((batch, (partials, batches))))
            });
        Ok(collected.boxed())
    }

    /// Adds a batch to its file's result. A result that grows too large makes the whole query pass
    /// through.
    fn collect(&self, file_index: usize, batch: &RecordBatch) -> Result<()> {
        let mut miss = self.misses[&file_index].lock();
        if self.query.is_passing_through.load(Relaxed) {
            miss.batches = None;
        }
        let added = match &mut miss.batches {
            Some(batches) => {
                batches.push(compact(batch)?);
                measure_held(&batches[batches.len() - 1..])
            }
            None => measure_slice(batch),
        };
        miss.computed = miss.computed.plus(added);
        let settings = &self.query.options.settings;
        if !settings.fits_an_entry(miss.computed.bytes, miss.computed.rows) {
            miss.batches = None;
            self.query.is_passing_through.store(true, Relaxed);
        }
        Ok(())
    }

    /// Notes that a piece has run to its end, and stores the file's result after its last piece.
    fn finish_piece(&self, file_index: usize, started: Instant) {
        let mut miss = self.misses[&file_index].lock();
        miss.pieces_left -= 1;
        miss.computed.seconds += started.elapsed().as_secs_f64();
        if miss.pieces_left > 0 {
            return;
        }
        let shared = &self.query.shared;
        let computed = QueryStage {
            files: 1,
            ..miss.computed
        };
        let is_stored = match miss.batches.take() {
            Some(batches) if !self.query.is_passing_through.load(Relaxed) => {
                // Each entry keeps its query's names for the columns.
                let name_bytes = batches
                    .first()
                    .map_or(0, |batch| batch.schema().fields().size());
                let bytes = computed.bytes as usize + name_bytes;
                shared.results.put_partial(miss.key, batches, bytes)
            }
            _ => false,
        };
        if is_stored {
            shared.metrics.populated_files.inc();
            self.query.count(|profile| &mut profile.populate, computed);
        } else {
            shared.metrics.passthrough_files.inc();
            self.query
                .count(|profile| &mut profile.passthrough, computed);
        }
    }
}

/// Names one file's result by the aggregation, the filters that are open in the file, and the
/// file's rows.
fn entry_key(key: &Key, selected: &SelectedFile) -> Digest {
    let mut filters: Vec<_> = selected
        .open_filters
        .iter()
        .map(|&filter| key.filters[filter])
        .collect();
    filters.sort_unstable();
    filters.dedup();
    digest((key.digest, filters, selected.file.content))
}

/// Gives cached batches this query's column names, and joins small ones.
fn coalesce(batches: &[RecordBatch], schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
    let mut joined = Vec::new();
    let mut pending = Vec::new();
    let mut pending_rows = 0;
    for batch in batches {
        let rows = batch.num_rows();
        if !pending.is_empty() && pending_rows + rows > BATCH_ROWS {
            joined.push(concat_batches(schema, &pending)?);
            pending.clear();
            pending_rows = 0;
        }
        pending.push(batch_of(schema.clone(), batch.columns().into(), rows)?);
        pending_rows += rows;
    }
    if !pending.is_empty() {
        joined.push(concat_batches(schema, &pending)?);
    }
    Ok(joined)
}

/// Measures batches by all the memory that they keep alive.
fn measure_held(batches: &[RecordBatch]) -> QueryStage {
    QueryStage {
        rows: batches.iter().map(|batch| batch.num_rows() as u64).sum(),
        bytes: held_bytes(batches.iter().flat_map(RecordBatch::columns)) as u64,
        batches: batches.len() as u64,
        ..QueryStage::default()
    }
}

/// Measures a batch that is not kept by its own rows alone.
fn measure_slice(batch: &RecordBatch) -> QueryStage {
    let bytes = batch
        .columns()
        .iter()
        .map(|array| array.to_data().get_slice_memory_size().unwrap_or(0) as u64)
        .sum();
    QueryStage {
        rows: batch.num_rows() as u64,
        bytes,
        batches: 1,
        ..QueryStage::default()
    }
}
