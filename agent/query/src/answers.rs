//! Whole answers, which spare a repeated query its planning and its merging.
//!
//! Invariant: an answer's key has the query and the version of each of its tables. To know those, a
//! query must first open its tables, which checks its grants.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use datacache_crds::admin::QueryStage;
use datafusion::{
    arrow::array::RecordBatch,
    common::tree_node::TreeNodeRecursion,
    error::Result,
    execution::SendableRecordBatchStream,
    logical_expr::LogicalPlan,
    physical_plan::{memory::MemoryStream, stream::RecordBatchStreamAdapter},
};
use futures::{TryStreamExt, stream};

use crate::{
    batches::{compact, held_bytes},
    context::QueryContext,
    digest::{Digest, digest},
    open::Opened,
    results::Answer,
    sql::{self, Mode, Parsed},
};

/// Returns the key of a query's answer, unless that is neither to be looked up nor stored.
pub fn key(query: &QueryContext, parsed: &Parsed, opened: &Opened) -> Option<Digest> {
    let options = &query.options;
    if !options.settings.keeps_results() || options.bypass.is_some() || query.mode != Mode::Run {
        return None;
    }
    let versions = opened.versions()?;
    Some(digest((
        "answer",
        parsed.statement(),
        options.is_postgres,
        versions,
    )))
}

/// Streams the stored answer, if there is one.
pub fn repeat(query: &QueryContext, key: &Digest) -> Result<Option<SendableRecordBatchStream>> {
    let results = &query.shared.results;
    let Some(answer) = results.answer(key) else {
        return Ok(None);
    };
    results.count_lookups(answer.merged.files, answer.merged.files);
    query.count(|profile| &mut profile.probe, answer.merged);
    query.note_query_cache("used for the whole query: no table has changed since it ran".into());
    let batches = MemoryStream::try_new(answer.batches.clone(), answer.schema.clone(), None)?;
    Ok(Some(Box::pin(batches)))
}

/// Says whether a plan, before it is optimised, sums up its tables in a way that only they decide.
pub fn is_worth_keeping(plan: &LogicalPlan) -> Result<bool> {
    let mut sums_up = false;
    plan.apply_with_subqueries(|node| {
        use LogicalPlan::{Aggregate, Distinct, Window};
        sums_up |= matches!(node, Aggregate(_) | Distinct(_) | Window(_));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(sums_up && sql::volatile_function(plan)?.is_none())
}

/// An answer as it passes to its caller.
struct Recording {
    query: Arc<QueryContext>,
    key: Digest,
    source: SendableRecordBatchStream,
    /// This becomes `None` once the answer is too large.
    batches: Option<Vec<RecordBatch>>,
    bytes: usize,
    rows: usize,
}

/// Passes an answer on, and stores it if it comes to its end.
pub fn record(
    query: Arc<QueryContext>,
    key: Digest,
    source: SendableRecordBatchStream,
) -> SendableRecordBatchStream {
    let schema = source.schema();
    let recording = Recording {
        query,
        key,
        source,
        batches: Some(Vec::new()),
        bytes: 0,
        rows: 0,
    };
    let batches = stream::try_unfold(recording, |mut recording| async {
        let Some(batch) = recording.source.try_next().await? else {
            recording.store();
            return Ok(None);
        };
        recording.add(&batch)?;
        Ok(Some((batch, recording)))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

impl Recording {
    fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let Some(batches) = &mut self.batches else {
            return Ok(());
        };
        let copy = compact(batch)?;
        self.bytes += held_bytes(copy.columns());
        self.rows += copy.num_rows();
        batches.push(copy);
        let settings = &self.query.options.settings;
        if !settings.fits_an_entry(self.bytes as u64, self.rows as u64) {
            self.batches = None;
        }
        Ok(())
    }

    /// A run that has stored files' results leaves the answer to the next. Over a table that keeps
    /// growing, it would never be used.
    fn store(self) {
        let profile = self.query.profile.lock();
        let is_settled =
            profile.populate.files == 0 && !self.query.is_passing_through.load(Relaxed);
        let Some(batches) = self.batches.filter(|_| is_settled) else {
            return;
        };
        let schema = self.source.schema();
        let bytes = self.bytes + schema.fields().size() + size_of::<Answer>();
        let answer = Answer {
            schema,
            batches,
            merged: QueryStage {
                files: profile.probe.files + profile.scan.files,
                seconds: 0.0,
                ..profile.probe
            },
        };
        self.query
            .shared
            .results
            .put_answer(self.key, answer, bytes);
    }
}
