//! Judges a filter on a table's columns by what one file's partition and footer say.

use datafusion::{
    parquet::arrow::arrow_reader::{RowSelection, RowSelector},
    prelude::Expr,
};

use crate::{
    bounds::{Bounds, Verdict, judge},
    page_cache::Footer,
    table::{DataFile, Table},
};

/// All that is known about a file's values without reading them.
pub struct FileStatistics<'a> {
    pub table: &'a Table,
    pub file: &'a DataFile,
    pub footer: &'a Footer,
}

impl FileStatistics<'_> {
    /// Says which rows of a row group pass a filter.
    pub fn judge(&self, filter: &Expr, group: usize) -> Verdict {
        judge(filter, &|name| self.bounds(name, group))
    }

    fn bounds(&self, name: &str, group: usize) -> Option<Bounds> {
        let index = self.table.schema.index_of(name).ok()?;
        let rows = self.footer.row_groups()[group].num_rows() as u64;
        if let Some(value) = self.file.constant(index) {
            return Some(Bounds {
                min_max: Some((value.clone(), value.clone())),
                nulls: Some(if value.is_null() { rows } else { 0 }),
                rows,
            });
        }
        let column = &self.table.columns[index];
        let Some(position) = self.footer.find(column) else {
            return Some(Bounds {
                min_max: None,
                nulls: Some(rows),
                rows,
            });
        };
        let stored = self.footer.group_bounds(position, group)?;
        Some(stored.widened(&column.data_type))
    }

    /// Uses the page index to select the rows of a group that are in pages where a filter on one
    /// column may pass.
    pub fn select_pages(&self, filter: &Expr, group: usize) -> Option<RowSelection> {
        let named = filter.column_refs();
        if named.len() != 1 {
            return None;
        }
        let index = self
            .table
            .schema
            .index_of(&named.iter().next()?.name)
            .ok()?;
        if self.file.constant(index).is_some() {
            return None;
        }
        let column = &self.table.columns[index];
        let pages = self.footer.page_bounds(self.footer.find(column)?, group)?;
        let select = |page: &Bounds| {
            let verdict = judge(filter, &|_| Some(page.widened(&column.data_type)));
            if verdict == Verdict::None {
                RowSelector::skip(page.rows as usize)
            } else {
                RowSelector::select(page.rows as usize)
            }
        };
        Some(pages.iter().map(select).collect())
    }
}
