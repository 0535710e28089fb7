//! A vector that grows in chunks, so that ten million values are never copied and never need twice
//! their memory.

use std::ops::{Index, IndexMut};

const CHUNK: usize = 1 << 14;

pub struct Column<T>(Vec<Vec<T>>);

impl<T> Default for Column<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Default> Column<T> {
    pub fn len(&self) -> u32 {
        self.0
            .last()
            .map_or(0, |last| (self.0.len() - 1) * CHUNK + last.len()) as u32
    }

    pub fn get(&self, at: u32) -> Option<&T> {
        self.0.get(at as usize / CHUNK)?.get(at as usize % CHUNK)
    }

    /// Places before `at` that do not exist yet get the default.
    pub fn set(&mut self, at: u32, value: T) {
        while self.len() <= at {
            match self.0.last_mut() {
                Some(last) if last.len() < CHUNK => last.push(T::default()),
                _ => self.0.push(Vec::with_capacity(CHUNK)),
            }
        }
        self[at] = value;
    }
}

impl<T> Index<u32> for Column<T> {
    type Output = T;

    fn index(&self, at: u32) -> &T {
        &self.0[at as usize / CHUNK][at as usize % CHUNK]
    }
}

impl<T> IndexMut<u32> for Column<T> {
    fn index_mut(&mut self, at: u32) -> &mut T {
        &mut self.0[at as usize / CHUNK][at as usize % CHUNK]
    }
}
