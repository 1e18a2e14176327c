//! What a file calls its values and its rows.

use std::sync::Arc;

use super::cells::{Line, number};
use super::options::MAX_COLUMNS;

#[derive(Default)]
pub struct Labels {
    /// In the order of a row. Empty if the file has no names.
    pub fields: Vec<Field>,
    /// Whether those come from a comment, which may be about something else.
    pub is_comment: bool,
    /// The one that is sent, in a file that names its arrays.
    pub array: Option<String>,
    pub keys: Vec<KeyColumn>,
}

impl Labels {
    pub fn key(&self, kind: KeyKind) -> Option<&KeyColumn> {
        self.keys.iter().find(|own| own.kind == kind)
    }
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

/// A column that says which row is which.
#[derive(Clone)]
pub struct KeyColumn {
    pub kind: KeyKind,
    pub keys: Keys,
    /// The first row that has cells, but none here.
    pub unkeyed_row: Option<usize>,
}

/// Two files' columns are matched only if they are of one kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyKind {
    Round,
    Epoch,
    Iteration,
    Step,
    /// Nameless, as pandas writes its index.
    Index,
    /// Any other that is left out, such as a time. It counts only as the names of a vector that is saved as a column.
    Other,
}

/// That of a row that has none.
pub const NO_KEY: f64 = f64::NEG_INFINITY;

#[derive(Clone, PartialEq)]
pub enum Keys {
    Numbers(Arc<Vec<f64>>),
    /// Empty for a row that has none. There are no more than could be names, since more are times.
    Words(Vec<String>),
}

impl KeyColumn {
    /// Its `first` cell tells whether it holds numbers.
    pub fn new(kind: KeyKind, first: &str) -> Self {
        let keys = match number(first) {
            Some(_) => Keys::Numbers(Arc::default()),
            None => Keys::Words(Vec::new()),
        };
        Self {
            kind,
            keys,
            unkeyed_row: None,
        }
    }

    /// Adds the cell at `place` of the next row. `None` is an empty row.
    pub fn push(&mut self, line: Option<&Line>, place: usize) {
        let cell = line.map_or("", |line| line.cell(place));
        let has_key = match &mut self.keys {
            Keys::Numbers(keys) => {
                let key = number(cell).filter(|key| key.is_finite());
                Arc::make_mut(keys).push(key.unwrap_or(NO_KEY));
                key.is_some()
            }
            Keys::Words(words) if words.len() == MAX_COLUMNS => {
                self.kind = KeyKind::Other;
                true
            }
            Keys::Words(words) => {
                words.push(cell.into());
                !cell.is_empty()
            }
        };
        self.unkeyed_row = self
            .unkeyed_row
            .or(line.filter(|_| !has_key).map(|line| line.number));
    }

    /// As the names of a row's values. Times name nothing.
    pub fn fields(&self) -> Vec<Field> {
        match &self.keys {
            Keys::Numbers(_) if self.kind == KeyKind::Other => Vec::new(),
            Keys::Numbers(keys) => keys
                .iter()
                .map(|key| Field::column(key.to_string()))
                .collect(),
            Keys::Words(words) => words.iter().map(Field::column).collect(),
        }
    }
}
