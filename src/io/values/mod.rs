//! A device's values: a row for each round. An empty row sits its round out.

pub mod arrays;
mod cells;
mod columns;
mod labels;
#[cfg(feature = "soapy")]
mod line_by_line;
mod matching;
mod options;
mod read;
mod rounds;
pub mod row_order;
mod rows;
mod table;

pub use labels::Field;
pub use matching::{order, read_all};
pub use options::{Columns, EmptyRows, Header, ValueOptions};
#[cfg(feature = "soapy")]
pub use read::read_live;
pub use read::{Table, read};
