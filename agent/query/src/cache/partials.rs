//! The partial results of one aggregation: those that are cached, and those that are computed and then stored.
//!
//! Invariant: a file's result is stored only when every piece of the file has run to its end. A stream that fails, or is
//! dropped by a LIMIT or a cancellation, stores nothing.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use datacache_crds::admin::QueryStage;
use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array},
        compute::{concat_batches, take},
        datatypes::{DataType, SchemaRef},
    },
    common::internal_err,
    error::Result,
    execution::TaskContext,
    physical_plan::ExecutionPlanProperties,
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;

use super::{Key, Plan};
use crate::{
    digest::{Digest, digest},
    query::Query,
    scan::{Leaf, Piece, Scan, divide, held_bytes},
    sql::Mode,
};

/// Small results are merged in batches of about this many rows.
const BATCH_ROWS: usize = 8192;

pub struct Partials {
    query: Arc<Query>,
    title: String,
    hits: Vec<RecordBatch>,
    /// For each thread.
    runs: Vec<Vec<Piece>>,
    /// By the file's place among the scan's choices.
    misses: HashMap<usize, Mutex<Miss>>,
    ahead: usize,
}

struct Miss {
    key: Digest,
    pieces_left: usize,
    /// `None` once it is not to be stored.
    batches: Option<Vec<RecordBatch>>,
    made: QueryStage,
}

fn measure(batches: &[RecordBatch]) -> QueryStage {
    let (rows, bytes) = (
        batches.iter().map(|it| it.num_rows() as u64).sum(),
        held_bytes(batches.iter().flat_map(RecordBatch::columns)),
    );
    QueryStage {
        rows,
        bytes: bytes as u64,
        batches: batches.len() as u64,
        ..QueryStage::default()
    }
}

/// A copy that holds only its own rows. An aggregation's output is a slice of buffers that had room to grow.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
    let copy = |array: &ArrayRef| {
        let copy = take(array, &rows, None)?;
        Ok(match copy.data_type() {
            DataType::Utf8View => Arc::new(copy.as_string_view().gc()) as ArrayRef,
            DataType::BinaryView => Arc::new(copy.as_binary_view().gc()),
            _ => copy,
        })
    };
    relabel(
        batch.schema(),
        batch.columns().iter().map(copy).collect::<Result<_>>()?,
        batch.num_rows(),
    )
}

fn relabel(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema,
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

impl Partials {
    pub fn look_up(query: &Arc<Query>, key: &Key, scan: &Scan) -> Self {
        let (began, results, limits) = (
            Instant::now(),
            &query.service.results,
            &query.terms.settings.cache.spec.query_cache,
        );
        let is_off = limits.entry_bytes() == 0 || limits.entry_max_rows == 0;
        query.is_passing_through.fetch_or(is_off, Relaxed);
        let (mut hits, mut misses) = (Vec::new(), HashMap::new());
        for (at, choice) in scan.choices.iter().enumerate() {
            let mut filters: Vec<_> = choice
                .open_filters
                .iter()
                .map(|&at| key.filters[at])
                .collect();
            filters.sort_unstable();
            filters.dedup();
            let key = digest((key.digest, filters, choice.file.content));
            match results.entries.get(&key).filter(|_| !is_off) {
                Some(batches) => hits.extend_from_slice(&batches),
                None => drop(misses.insert(
                    at,
                    Mutex::new(Miss {
                        key,
                        pieces_left: 0,
                        batches: Some(Vec::new()),
                        made: QueryStage::default(),
                    }),
                )),
            }
        }
        let (all, found) = (
            scan.choices.len() as u64,
            (scan.choices.len() - misses.len()) as u64,
        );
        if query.mode != Mode::Explain && !is_off {
            results.lookups.fetch_add(all, Relaxed);
            results.hits.fetch_add(found, Relaxed);
            query.count(
                |it| &mut it.probe,
                QueryStage {
                    files: found,
                    seconds: began.elapsed().as_secs_f64(),
                    ..measure(&hits)
                },
            );
        }
        let name = &key.source.spec.name;
        let title = match is_off {
            true => format!("passed through for {name}: entryMaxBytes or entryMaxRows is 0"),
            false => format!("used for {name}: {found} of the {all} files to read are cached"),
        };
        query.profile.lock().query_cache.push(title.clone());
        let runs = divide(
            scan.choices
                .iter()
                .enumerate()
                .filter(|(at, _)| misses.contains_key(at)),
            query.engine.threads,
        );
        runs.iter()
            .flatten()
            .for_each(|piece| misses[&piece.choice].lock().pieces_left += 1);
        Self {
            query: query.clone(),
            title,
            hits,
            runs,
            misses,
            ahead: scan.ahead,
        }
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.runs.iter().flatten()
    }

    /// A thread reads as far ahead as a plain scan does: within a large file, or across small ones.
    pub fn groups_ahead(&self) -> usize {
        let (pieces, groups) = self.pieces().fold((0, 0), |(pieces, groups), piece| {
            (pieces + 1, groups + piece.groups.len())
        });
        (groups / pieces.max(1)).clamp(1, self.ahead)
    }

    /// What takes the place of `partial`, which has a partition for each piece.
    pub fn plan(mut self, partial: Plan) -> Result<Plan> {
        if partial.output_partitioning().partition_count() != self.pieces().count().max(1) {
            return internal_err!("a partial aggregation has lost track of its files");
        }
        let (schema, mut rows) = (partial.schema(), 0);
        let found = self
            .hits
            .iter()
            .map(|it| relabel(schema.clone(), it.columns().into(), it.num_rows()))
            .collect::<Result<Vec<_>>>()?;
        let has_room = |before: &RecordBatch, next: &RecordBatch| {
            rows += before.num_rows();
            let fits = rows + next.num_rows() <= BATCH_ROWS;
            rows *= usize::from(fits);
            fits
        };
        self.hits = found
            .chunk_by(has_room)
            .map(|run| concat_batches(&schema, run))
            .collect::<Result<_, _>>()?;
        let threads = self
            .runs
            .len()
            .max(self.hits.len())
            .clamp(1, self.query.engine.threads);
        let computed: u64 = self
            .pieces()
            .flat_map(|piece| &piece.groups)
            .map(|&(_, rows)| rows)
            .sum();
        let (rows, all) = (computed + measure(&self.hits).rows, Arc::new(self));
        Ok(Leaf::plan(
            format!("QueryCache: {}", all.title),
            schema,
            threads,
            rows,
            move |thread, context| {
                let hits: Vec<_> = all
                    .hits
                    .iter()
                    .skip(thread)
                    .step_by(threads)
                    .cloned()
                    .map(Ok)
                    .collect();
                let first: usize = all.runs.iter().take(thread).map(Vec::len).sum();
                let pieces: Vec<_> = all
                    .runs
                    .get(thread)
                    .into_iter()
                    .flatten()
                    .map(|piece| piece.choice)
                    .zip(first..)
                    .collect();
                let (at_once, all, partial) =
                    (all.ahead / all.groups_ahead(), all.clone(), partial.clone());
                let computed = stream::iter(pieces).map(move |(choice, partition)| {
                    all.clone()
                        .compute(&partial, choice, partition, context.clone())
                });
                stream::iter(hits)
                    .chain(computed.try_flatten_unordered(at_once))
                    .boxed()
            },
        ))
    }

    fn compute(
        self: Arc<Self>,
        partial: &Plan,
        choice: usize,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (batches, began) = (partial.execute(partition, context)?, Instant::now());
        // This ends at the first error.
        let next = stream::try_unfold((self, batches), move |(all, mut batches)| async move {
            let Some(batch) = batches.try_next().await? else {
                all.finish(choice, began);
                return Ok(None);
            };
            all.add(choice, &batch)?;
            Ok(Some((batch, (all, batches))))
        });
        Ok(next.boxed())
    }

    fn add(&self, choice: usize, batch: &RecordBatch) -> Result<()> {
        let (miss, limits) = (
            &mut *self.misses[&choice].lock(),
            &self.query.terms.settings.cache.spec.query_cache,
        );
        miss.batches
            .take_if(|_| self.query.is_passing_through.load(Relaxed));
        let more = match &mut miss.batches {
            Some(batches) => {
                batches.push(compact(batch)?);
                measure(&batches[batches.len() - 1..])
            }
            None => {
                let bytes = batch
                    .columns()
                    .iter()
                    .map(|it| it.to_data().get_slice_memory_size().unwrap_or(0) as u64)
                    .sum();
                QueryStage {
                    rows: batch.num_rows() as u64,
                    bytes,
                    batches: 1,
                    ..QueryStage::default()
                }
            }
        };
        miss.made = miss.made.plus(more);
        if miss.made.bytes > limits.entry_bytes() || miss.made.rows > limits.entry_max_rows {
            miss.batches = None;
            self.query.is_passing_through.store(true, Relaxed);
        }
        Ok(())
    }

    fn finish(&self, choice: usize, began: Instant) {
        let (miss, service) = (&mut *self.misses[&choice].lock(), &self.query.service);
        (miss.pieces_left, miss.made.seconds) = (
            miss.pieces_left - 1,
            miss.made.seconds + began.elapsed().as_secs_f64(),
        );
        if miss.pieces_left > 0 {
            return;
        }
        let (made, batches) = (
            QueryStage {
                files: 1,
                ..miss.made
            },
            miss.batches
                .take()
                .filter(|_| !self.query.is_passing_through.load(Relaxed)),
        );
        // Each entry keeps its query's names for the columns.
        let names = batches
            .iter()
            .flatten()
            .next()
            .map_or(0, |batch| batch.schema().fields().size());
        if batches.is_some_and(|batches| {
            service
                .results
                .entries
                .put(miss.key, batches.into(), made.bytes as usize + names)
        }) {
            service.metrics.populated_files.inc();
            self.query.count(|it| &mut it.populate, made);
        } else {
            service.metrics.passthrough_files.inc();
            self.query.count(|it| &mut it.passthrough, made);
        }
    }
}
