//! A vector that grows in chunks, so that ten million values are never copied and never need twice
//! their memory.

use std::ops::{Index, IndexMut};

const CHUNK_LENGTH: usize = 1 << 14;

/// A vector whose values never move. Every chunk but the last is full.
pub struct ChunkedVec<T>(Vec<Vec<T>>);

impl<T> Default for ChunkedVec<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Default> ChunkedVec<T> {
    pub fn len(&self) -> u32 {
        self.0
            .last()
            .map_or(0, |last| (self.0.len() - 1) * CHUNK_LENGTH + last.len()) as u32
    }

    pub fn get(&self, index: u32) -> Option<&T> {
        self.0
            .get(index as usize / CHUNK_LENGTH)?
            .get(index as usize % CHUNK_LENGTH)
    }

    /// Sets a value, and fills any places before it that do not exist yet with the default.
    pub fn set(&mut self, index: u32, value: T) {
        while self.len() <= index {
            match self.0.last_mut() {
                Some(last) if last.len() < CHUNK_LENGTH => last.push(T::default()),
                _ => self.0.push(Vec::with_capacity(CHUNK_LENGTH)),
            }
        }
        self[index] = value;
    }
}

impl<T> Index<u32> for ChunkedVec<T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        &self.0[index as usize / CHUNK_LENGTH][index as usize % CHUNK_LENGTH]
    }
}

impl<T> IndexMut<u32> for ChunkedVec<T> {
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.0[index as usize / CHUNK_LENGTH][index as usize % CHUNK_LENGTH]
    }
}
