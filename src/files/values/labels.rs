//! What a file calls its values and its rows.

use std::sync::Arc;

use super::cells::{Line, number};
use super::options::MAX_COLUMNS;

#[derive(Default)]
pub struct Labels {
    /// In the order of a row. Empty if the file has no names.
    pub fields: Vec<Field>,
    pub keys: Option<RowKeys>,
}

/// A column, which is one value of a row, or a layer, which is many.
#[derive(Debug, Clone, PartialEq)]
pub struct Field {
    pub name: String,
    pub shape: Vec<usize>,
}

impl Field {
    pub fn column(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            shape: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

/// Columns that say which row is which.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyColumns {
    /// One, or two such as an epoch and its step.
    pub places: Vec<usize>,
    pub kind: KeyKind,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KeyKind {
    /// Named as a round or a step is.
    Round,
    /// Nameless, as pandas writes its index.
    Index,
    /// Any other words. They count only as the names of a vector that is saved as a column.
    Words,
}

pub type Key = [f64; 2];
/// That of a row that has none.
pub const NO_KEY: Key = [f64::NEG_INFINITY; 2];

#[derive(Clone)]
pub struct RowKeys {
    pub kind: KeyKind,
    pub keys: Keys,
    /// The first row that has cells, but no key among them.
    pub unkeyed_row: Option<usize>,
}

#[derive(Clone, PartialEq)]
pub enum Keys {
    Numbers(Arc<Vec<Key>>),
    /// Empty for a row that has none.
    Words(Vec<String>),
}

/// Collects them row by row. The first that has one tells whether they are numbers.
pub struct KeyReader {
    columns: KeyColumns,
    numbers: Vec<Key>,
    words: Vec<String>,
    is_words: bool,
    unkeyed_row: Option<usize>,
}

impl KeyReader {
    pub fn new(columns: KeyColumns, first: &Line) -> Self {
        Self {
            is_words: number(first.cell(columns.places[0])).is_none(),
            columns,
            numbers: Vec::new(),
            words: Vec::new(),
            unkeyed_row: None,
        }
    }

    /// `None` is an empty row.
    pub fn push(&mut self, line: Option<&Line>) {
        let cell = |index: usize| Some(line?.cell(*self.columns.places.get(index)?));
        let has_key = if self.is_words {
            let word = cell(0).unwrap_or_default();
            self.words
                .extend((self.words.len() <= MAX_COLUMNS).then(|| word.into()));
            !word.is_empty()
        } else {
            let part = |index: usize| number(cell(index)?).filter(|part| part.is_finite());
            let minor = if self.columns.places.len() > 1 {
                part(1)
            } else {
                Some(0.0)
            };
            let key = part(0).zip(minor).map_or(NO_KEY, Key::from);
            self.numbers.push(key);
            key != NO_KEY
        };
        self.unkeyed_row = self
            .unkeyed_row
            .or(line.filter(|_| !has_key).map(|line| line.number));
    }

    /// `None` for more words than could be names: those are times.
    pub fn finish(self) -> Option<RowKeys> {
        let keys = match self.is_words {
            true if self.words.len() > MAX_COLUMNS => return None,
            true => Keys::Words(self.words),
            false => Keys::Numbers(Arc::new(self.numbers)),
        };
        Some(RowKeys {
            kind: self.columns.kind,
            keys,
            unkeyed_row: self.unkeyed_row,
        })
    }
}

impl Keys {
    /// As the names of a row's values.
    pub fn fields(&self) -> Vec<Field> {
        match self {
            Self::Numbers(keys) => keys
                .iter()
                .map(|key| Field::column(key[0].to_string()))
                .collect(),
            Self::Words(words) => words.iter().map(Field::column).collect(),
        }
    }
}
