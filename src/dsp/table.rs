//! A two-dimensional buffer that keeps its memory from one block to the next.

use std::ops::{Index, IndexMut};

use bytemuck::Zeroable;

/// Lines of equal length, one after another. `table[i]` is line i.
#[derive(Debug, PartialEq)]
pub struct Table<T> {
    lines: usize,
    width: usize,
    /// May go on past the last line.
    cells: Vec<T>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            lines: 0,
            width: 0,
            cells: Vec::new(),
        }
    }
}

impl<T: Copy + Zeroable> Clone for Table<T> {
    fn clone(&self) -> Self {
        Self {
            cells: self.cells().to_vec(),
            ..*self
        }
    }

    fn clone_from(&mut self, other: &Self) {
        other.cells().clone_into(&mut self.cells);
        self.lines = other.lines;
        self.width = other.width;
    }
}

impl<T: Copy + Zeroable> Table<T> {
    pub fn zeros(lines: usize, width: usize) -> Self {
        let mut table = Self::default();
        table.reshape(lines, width);
        table
    }

    /// Gives all cells, to be written over. They keep their old values, so lines stay if the width does.
    pub fn reshape(&mut self, lines: usize, width: usize) -> &mut [T] {
        if self.cells.len() < lines * width {
            self.cells.resize(lines * width, T::zeroed());
        }
        self.lines = lines;
        self.width = width;
        self.cells_mut()
    }

    pub fn clear(&mut self) {
        self.lines = 0;
    }

    pub fn push(&mut self, line: &[T]) {
        let last = self.lines;
        self.reshape(last + 1, line.len());
        self[last].copy_from_slice(line);
    }

    pub fn len(&self) -> usize {
        self.lines
    }

    pub fn is_empty(&self) -> bool {
        self.lines == 0
    }

    pub fn cells(&self) -> &[T] {
        &self.cells[..self.lines * self.width]
    }

    pub fn cells_mut(&mut self) -> &mut [T] {
        &mut self.cells[..self.lines * self.width]
    }

    pub fn lines(&self) -> std::slice::ChunksExact<'_, T> {
        self.cells().chunks_exact(self.width.max(1))
    }

    pub fn lines_mut(&mut self) -> std::slice::ChunksExactMut<'_, T> {
        let width = self.width.max(1);
        self.cells_mut().chunks_exact_mut(width)
    }

    /// The cells before a line, the line, and those after it.
    pub fn around_mut(&mut self, line: usize) -> [&mut [T]; 3] {
        let width = self.width;
        let (before, rest) = self.cells_mut().split_at_mut(line * width);
        let (own, after) = rest.split_at_mut(width);
        [before, own, after]
    }
}

impl<T: Copy + Zeroable> Index<usize> for Table<T> {
    type Output = [T];

    #[inline(always)]
    fn index(&self, line: usize) -> &[T] {
        &self.cells()[line * self.width..][..self.width]
    }
}

impl<T: Copy + Zeroable> IndexMut<usize> for Table<T> {
    #[inline(always)]
    fn index_mut(&mut self, line: usize) -> &mut [T] {
        let width = self.width;
        &mut self.cells_mut()[line * width..][..width]
    }
}
