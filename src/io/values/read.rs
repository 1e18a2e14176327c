//! Reads values from a file, whose content tells its form, or line by line from standard input.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::labels::{KeyColumn, KeyKind, Keys, Labels};
use super::options::{MAX_BYTES, ValueOptions};
use super::rows::{RowWriter, Rows};
use super::{arrays, table};
use crate::error::InFile;
use crate::io::foreign::{self, Wanted};
use crate::io::{npy, text};
use crate::wording::{ARRAY, EMPTY_ROWS};
use crate::{Error, Result};

/// A file that has been checked from end to end. It has a row with values, and all of those are of one length.
pub struct Table {
    pub(super) path: PathBuf,
    rows: Rows,
    pub(super) labels: Labels,
    /// For each value that is sent, its place in a row of the file, where that is another.
    pub(super) order: Option<Vec<usize>>,
    pub(super) row_of_round: Option<Vec<Option<u32>>>,
}

impl Table {
    /// `-` is standard input, read to its end.
    pub(super) fn read(path: &Path, options: &ValueOptions) -> Result<Self> {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(std::fs::File::open(path).in_file(path)?)
        };
        let length = path.metadata().ok().map(|facts| facts.len());
        let bytes = text::bytes_limited(length, source, MAX_BYTES).in_file(path)?;
        let notes = &mut Vec::new();
        let mut writer = RowWriter::default();
        let emit = &mut |row: &[f64]| writer.push(row);
        let mut is_text = false;
        let labels = if arrays::is_safetensors(&bytes) {
            arrays::in_safetensors(&bytes)
                .and_then(|arrays| arrays::read_named(arrays, options, notes, emit))
        } else if bytes.starts_with(npy::MAGIC) {
            arrays::in_npy("", &bytes, notes)
                .and_then(|arrays| arrays::read_appended(&arrays, options, notes, emit))
        } else if bytes.starts_with(b"PK\x03\x04") {
            let members = arrays::unzipped(&bytes, MAX_BYTES).in_file(path)?;
            foreign::refuse_archive(
                path,
                members.iter().map(|(name, _)| name.as_str()),
                Wanted::Values,
            )?;
            let way_out = format!(", or choose another with {ARRAY}");
            arrays::in_npz(&members, options.array.as_deref(), &way_out, notes)
                .and_then(|arrays| arrays::read_named(arrays, options, notes, emit))
        } else {
            foreign::refuse(path, &bytes, Wanted::Values)?;
            is_text = true;
            table::read(
                (1..).zip(text::decode(&bytes).lines()),
                options,
                notes,
                emit,
            )
        };
        for note in notes {
            tracing::warn!("{}: {note}", path.display());
        }
        let mut labels = labels.in_file(path)?;
        let mut rows = writer.finish().in_file(path)?;
        if rows.width == 0 {
            let cause = "holds no values: give one row of numbers for each round";
            return Err(Error::in_file(path, cause));
        }
        // np.savetxt and pandas write a vector as a column.
        let is_column = is_text && rows.width == 1 && rows.count > 1 && !rows.has_empty;
        if is_column && options.row_length == Some(rows.count) {
            rows.width = rows.count;
            rows.count = 1;
            let keys = std::mem::take(&mut labels.keys);
            labels.fields = keys.first().map_or_else(Vec::new, KeyColumn::fields);
        }
        Ok(Self {
            path: path.into(),
            rows,
            labels,
            order: None,
            row_of_round: None,
        })
    }

    /// For a device that is alone with its file, and so sends the rows as they stand.
    pub fn read_alone(path: &Path, options: &ValueOptions) -> Result<Self> {
        let table = Self::read(path, options)?;
        let counts = table
            .labels
            .keys
            .iter()
            .filter(|own| own.kind < KeyKind::Index);
        if let Some(own) = counts.min_by_key(|own| own.kind)
            && let Keys::Numbers(keys) = &own.keys
        {
            // An epoch stays the same for many rows, and an empty row has no key.
            let steps = keys.windows(2).map(|pair| pair[1] - pair[0]);
            let mut steps = steps.filter(|step| step.is_normal());
            if let Some(first) = steps.next()
                && (first < 0.0 || steps.any(|step| step != first))
            {
                tracing::warn!(
                    "{}: its rounds do not rise evenly, but each row is sent right after the one before: \
                     sort them, and give a round that is missing an empty row, with {}",
                    path.display(),
                    EMPTY_ROWS.at("sit-out")
                );
            }
        }
        Ok(table)
    }

    /// The names of the values that `tables` send, in order and without the weight. There are none if no file gives any.
    pub fn value_names(tables: &[Self], is_weighted: bool) -> impl Iterator<Item = String> {
        let mut named = tables
            .iter()
            .filter(|table| !table.labels.fields.is_empty());
        // Comments that differ from file to file are not names.
        let first = named.next().filter(|first| {
            !first.labels.is_comment
                || named.all(|other| {
                    other.order.is_some() || other.labels.fields == first.labels.fields
                })
        });
        let fields = first.into_iter().flat_map(|table| &table.labels.fields);
        let names = fields.flat_map(|field| {
            (0..field.len()).map(move |index| match field.len() {
                1 => field.name.clone(),
                _ => format!("{}[{index}]", field.name),
            })
        });
        names.skip(is_weighted.into())
    }

    pub fn rounds(&self) -> usize {
        self.row_of_round.as_ref().map_or(self.rows.count, Vec::len)
    }

    /// Empty if the device sits that round out.
    pub fn row(&self, round: usize) -> Result<Vec<f64>> {
        let index = match &self.row_of_round {
            Some(map) => map[round].map(|row| row as usize),
            None => Some(round),
        };
        let row = index.map_or(Ok(Vec::new()), |index| self.rows.get(index));
        let row = row.in_file(&self.path)?;
        Ok(match &self.order {
            Some(order) if !row.is_empty() => order.iter().map(|&place| row[place]).collect(),
            _ => row,
        })
    }

    /// A row that is not empty.
    pub fn first_values(&self) -> Result<Vec<f64>> {
        self.rows.get(self.rows.leading_empty).in_file(&self.path)
    }

    pub fn into_rows(self) -> impl Iterator<Item = Result<Vec<f64>>> + Send {
        (0..self.rounds()).map(move |round| self.row(round))
    }
}

/// All rows of one file at once.
pub fn read(path: &Path, options: &ValueOptions) -> Result<Vec<Vec<f64>>> {
    Table::read_alone(path, options)?.into_rows().collect()
}

/// The rows on standard input, each as soon as its line is whole.
#[cfg(feature = "soapy")]
pub fn read_live(options: ValueOptions) -> impl Iterator<Item = Result<Vec<f64>>> + Send {
    use std::io::BufRead;
    const MAX_LINE_BYTES: usize = 8 << 20;
    let name = Path::new("standard input");
    let mut table = super::line_by_line::LiveTable::new(options);
    let lines = (1..).map_while(move |number: usize| {
        let mut line = Vec::new();
        match io::stdin()
            .lock()
            .take(MAX_LINE_BYTES as u64)
            .read_until(b'\n', &mut line)
        {
            Ok(0) => None,
            Ok(MAX_LINE_BYTES) => Some(Err(format!("row {number} is over the limit of 8 MiB"))),
            Ok(_) => Some(Ok((number, text::decode(&line)))),
            Err(cause) => Some(Err(cause.to_string())),
        }
    });
    lines.filter_map(move |line| {
        line.and_then(|(number, line)| table.add(number, line.trim_end_matches('\n')))
            .in_file(name)
            .transpose()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::values::labels::Field;
    use crate::io::values::read_all;

    fn tables(texts: [&str; 2]) -> Vec<Table> {
        let folder = tempfile::tempdir().unwrap();
        let paths = ["a.csv", "b.csv"].map(|name| folder.path().join(name));
        for (path, text) in paths.iter().zip(texts) {
            std::fs::write(path, text).unwrap();
        }
        read_all(&paths, &ValueOptions::default(), false).unwrap()
    }

    #[test]
    fn values_are_named_as_in_the_first_file_that_has_names() {
        for (texts, is_weighted, expected) in [
            (["a,b\n.1,.2\n", "b,a\n.1,.2\n"], false, "a b"),
            ([".1,.2\n", "b,a\n.1,.2\n"], false, "b a"),
            (["w,a\n.1,.2\n", "w,a\n.1,.2\n"], true, "a"),
            (["# a,b\n.1,.2\n", "# b,a\n.1,.2\n"], false, "a b"),
            (["# ann\n.1\n", "# bo\n.1\n"], false, ""),
            ([".1,.2\n", ".1,.2\n"], false, ""),
        ] {
            let names = Vec::from_iter(Table::value_names(&tables(texts), is_weighted));
            assert_eq!(names.join(" "), expected, "{texts:?}");
        }
    }

    #[test]
    fn a_layer_names_each_of_its_values() {
        let mut tables = tables([".1,.2,.3\n"; 2]);
        let layer = Field {
            name: "fc".into(),
            shape: vec![1, 2],
        };
        tables[0].labels = Labels {
            fields: vec![layer, Field::column("bias")],
            ..Labels::default()
        };
        assert!(Table::value_names(&tables, false).eq(["fc[0]", "fc[1]", "bias"]));
    }
}
