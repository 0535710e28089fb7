//! Divides the row groups of a scan among threads.

use std::sync::Arc;

use super::select::{RowGroup, SelectedFile};
use crate::table::DataFile;

/// Some row groups of one selected file.
#[derive(Clone)]
pub struct Piece {
    /// The file's position among the scan's selected files.
    pub file_index: usize,
    pub file: Arc<DataFile>,
    pub groups: Vec<RowGroup>,
}

impl Piece {
    pub fn rows(&self) -> u64 {
        self.groups.iter().map(|group| group.rows).sum()
    }
}

/// Cuts the files into runs of about equal rows, one for each thread. At most one file is split
/// between two runs.
pub fn divide<'a>(
    files: impl Iterator<Item = (usize, &'a SelectedFile)> + Clone,
    threads: usize,
) -> Vec<Vec<Piece>> {
    let total_rows: u64 = files
        .clone()
        .flat_map(|(_, selected)| &selected.groups)
        .map(|group| group.rows)
        .sum();
    let mut runs = vec![Vec::<Piece>::new(); threads];
    let mut rows_before = 0;
    for (file_index, selected) in files {
        for &group in &selected.groups {
            // A group goes to the thread whose share of the rows holds the group's middle row.
            let middle_row = u128::from(rows_before + group.rows / 2);
            let thread = middle_row * threads as u128 / u128::from(total_rows + 1);
            let run = &mut runs[thread as usize];
            match run.last_mut() {
                Some(piece) if piece.file_index == file_index => piece.groups.push(group),
                _ => run.push(Piece {
                    file_index,
                    file: selected.file.clone(),
                    groups: vec![group],
                }),
            }
            rows_before += group.rows;
        }
    }
    runs.retain(|run| !run.is_empty());
    runs
}
