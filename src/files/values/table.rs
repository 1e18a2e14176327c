//! A table of numbers as a spreadsheet or a script saves it.

use std::fmt;

/// What is wrong and where, counting rows and columns from 1 as a spreadsheet does.
#[derive(Debug, PartialEq)]
pub struct TableError(String);

impl fmt::Display for TableError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

pub fn cell_error(row: usize, column: usize, problem: impl fmt::Display) -> TableError {
    TableError(format!("row {row}, column {column}: {problem}"))
}

struct Line {
    number: usize,
    cells: Vec<String>,
}

/// The rows of numbers under any title and header. `columns`, if known, settles whether `0,5` is
/// one number or two. `first_row` is the number of the text's first line.
pub fn parse(
    text: &str,
    columns: Option<usize>,
    first_row: usize,
) -> Result<Vec<Vec<f64>>, TableError> {
    let is_content = |line: &str| {
        let is_comment = line.trim_start().starts_with('#')
            && !is_missing_mark(
                line.trim_start()
                    .split([',', ';', '\t'])
                    .next()
                    .unwrap_or(""),
            );
        // `""` is how pandas writes a missing value in a single column.
        line == "\"\""
            || !is_comment
                && !line
                    .chars()
                    .all(|letter| letter.is_whitespace() || ",;\"".contains(letter))
    };
    let raw: Vec<(usize, &str)> = (first_row..)
        .zip(text.lines())
        .filter(|(_, line)| is_content(line))
        .collect();
    let Some(&(_, last)) = raw.last() else {
        return Ok(Vec::new());
    };
    let delimiter = delimiter(last);
    let mut lines = split_all(&raw, delimiter);
    let mut heading = lines
        .iter()
        .take_while(|line| is_heading(line, &lines[lines.len() - 1]))
        .count();
    if delimiter == b',' && commas_are_decimal(&lines, heading, columns)? {
        lines = split_all(&raw, b';');
    }
    heading += usize::from(is_numbered_heading(&lines[heading..]));
    let data = &lines[heading..];
    let width = data.iter().map(|line| line.cells.len()).max().unwrap_or(0);
    check_decimal_marks(data, delimiter)?;
    let cell = |line: &Line, column: usize| {
        let text = line.cells.get(column).map_or("", String::as_str);
        match number(text) {
            Some(value) if value.is_finite() => Ok(value),
            Some(_) => Err(cell_error(
                line.number,
                column + 1,
                format!("{text:?} is not finite"),
            )),
            None if text.is_empty() => Err(cell_error(
                line.number,
                column + 1,
                format!(
                    "the cell is empty, and every row needs a number in each of {width} columns"
                ),
            )),
            None => Err(cell_error(
                line.number,
                column + 1,
                format!(
                    "{:?} is not a number",
                    text.chars().take(40).collect::<String>()
                ),
            )),
        }
    };
    data.iter()
        .map(|line| (0..width).map(|column| cell(line, column)).collect())
        .collect()
}

/// One line of a table that arrives piecemeal. Once the numbers have begun, words are an error.
#[cfg(feature = "soapy")]
pub fn parse_line(
    line: &str,
    columns: Option<usize>,
    row: usize,
    has_begun: bool,
) -> Result<Option<Vec<f64>>, TableError> {
    match parse(line, columns, row)?.pop() {
        None if has_begun
            && !line.trim_start().starts_with('#')
            && line.contains(char::is_alphabetic) =>
        {
            Err(cell_error(
                row,
                1,
                format!("{:?} is not a row of numbers", line.trim()),
            ))
        }
        values => Ok(values),
    }
}

/// Judged by a line of data, since a title may hold any punctuation.
fn delimiter(line: &str) -> u8 {
    let outside_quotes: String = line.split('"').step_by(2).collect();
    let marks = [b';', b'\t', b'|', b','].into_iter();
    let found = marks
        .filter(|&mark| outside_quotes.trim_matches(' ').contains(char::from(mark)))
        .find(|&mark| {
            // A tab after each comma is padding.
            mark != b'\t' || !outside_quotes.contains(",\t")
        });
    found.unwrap_or(if outside_quotes.trim().contains(' ') {
        b' '
    } else {
        b','
    })
}

fn split_all(raw: &[(usize, &str)], delimiter: u8) -> Vec<Line> {
    let split = |line: &str| -> Vec<String> {
        let tidy = |cell: &str| cell.trim().trim_matches('"').trim().to_owned();
        if delimiter == b' ' {
            return line.split_whitespace().map(tidy).collect();
        }
        if !line.contains('"') {
            return line.split(char::from(delimiter)).map(tidy).collect();
        }
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .from_reader(line.as_bytes());
        reader
            .records()
            .flatten()
            .next()
            .map_or_else(Vec::new, |record| record.iter().map(tidy).collect())
    };
    let line = |&(number, text): &(usize, &str)| {
        let mut cells = split(text);
        // A last comma or an unused column of the sheet. A short row is still reported.
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        Line { number, cells }
    };
    raw.iter().map(line).collect()
}

fn number(cell: &str) -> Option<f64> {
    cell.parse()
        .ok()
        .or_else(|| cell.replace(',', ".").replace('−', "-").parse().ok())
}

fn is_missing_mark(cell: &str) -> bool {
    let upper = cell.trim().to_uppercase();
    ["NA", "N/A", "#N/A", "NULL", "NONE", "-", "TRUE", "FALSE"].contains(&upper.as_str())
        || (upper.starts_with('#') && upper.ends_with(['!', '?']) && !upper.contains(' '))
}

/// A damaged first row of data must not pass for a heading.
fn is_heading(line: &Line, last: &Line) -> bool {
    let starts_as_number = |cell: &str| {
        cell.trim_start_matches(['-', '+', '.'])
            .starts_with(|letter: char| letter.is_ascii_digit())
    };
    let is_data =
        |cell: &String| number(cell).is_some() || is_missing_mark(cell) || starts_as_number(cell);
    let is_title = line.cells.len() < last.cells.len()
        && line
            .cells
            .first()
            .is_some_and(|cell| cell.contains(char::is_alphabetic) && number(cell).is_none());
    is_title || !line.cells.iter().any(is_data)
}

/// pandas names columns 0, 1, 2 and so on.
fn is_numbered_heading(lines: &[Line]) -> bool {
    let Some((first, rest)) = lines.split_first() else {
        return false;
    };
    let counts_up = (0..)
        .zip(&first.cells)
        .all(|(column, cell): (usize, _)| *cell == column.to_string());
    let is_odd_one = counts_up
        && !rest.is_empty()
        && rest
            .iter()
            .flat_map(|line| &line.cells)
            .all(|cell| cell.contains(['.', ',', 'e']));
    if is_odd_one && first.cells.len() < 3 {
        tracing::warn!(
            "row {} is taken as values; remove it if it only numbers the columns",
            first.number
        );
        return false;
    }
    if is_odd_one {
        tracing::warn!(
            "row {} only numbers the columns, so it is taken as a header; write 0.0 if it is data",
            first.number
        );
    }
    is_odd_one
}

/// Whether lines such as `0,5` are one column with decimal commas.
fn commas_are_decimal(
    lines: &[Line],
    heading: usize,
    columns: Option<usize>,
) -> Result<bool, TableError> {
    let is_digits = |cell: &str| !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
    let could_be_one = |line: &Line| match &line.cells[..] {
        [whole] => is_digits(whole.trim_start_matches('-')),
        [whole, fraction] => {
            is_digits(whole.trim_start_matches('-'))
                && is_digits(fraction.split(['e', 'E']).next().unwrap_or(""))
        }
        _ => false,
    };
    let data = &lines[heading..];
    let Some(example) = data
        .iter()
        .find(|line| line.cells.len() == 2)
        .filter(|_| data.iter().all(could_be_one))
    else {
        return Ok(false);
    };
    match columns.or(heading
        .checked_sub(1)
        .map(|header| lines[header].cells.len())
        .filter(|&names| names == 2))
    {
        Some(columns) => Ok(columns == 1),
        None => Err(cell_error(
            example.number,
            1,
            format!(
                "{:?} could be one number or two: pass --dimension 1 or 2",
                example.cells.join(",")
            ),
        )),
    }
}

/// Refuses commas that may group thousands, which would be read a thousand times too small.
fn check_decimal_marks(data: &[Line], delimiter: u8) -> Result<(), TableError> {
    let cells = || {
        data.iter().flat_map(|line| {
            (1..)
                .zip(&line.cells)
                .map(move |(column, cell)| (line.number, column, cell))
        })
    };
    let with_commas = || cells().filter(|(.., cell)| cell.contains(',') && number(cell).is_some());
    let could_group = |cell: &str| {
        cell.split_once(',').is_some_and(|(whole, rest)| {
            rest.len() == 3 && !whole.trim_start_matches('-').starts_with('0')
        })
    };
    let has_points = cells().any(|(.., cell)| cell.contains('.'));
    match with_commas().next() {
        Some((row, column, cell))
            if has_points
                || (delimiter != b';' && with_commas().all(|(.., cell)| could_group(cell))) =>
        {
            Err(cell_error(
                row,
                column,
                format!(
                    "the comma in {cell:?} could mark decimals or thousands: use one decimal mark and no grouping"
                ),
            ))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn error(text: &str) -> String {
        parse(text, None, 1).unwrap_err().to_string()
    }

    #[test]
    fn bad_cells_are_named_by_row_and_column() {
        assert!(error("a,b\n0.1,0.2\n\n0.3,\n").starts_with("row 4, column 2: the cell is empty"));
        assert!(error("0.1,x\n0.2,0.3\n").starts_with("row 1, column 2: \"x\" is not a number"));
        assert!(error("0.1;0.2\n0.2;inf\n").starts_with("row 2, column 2: \"inf\" is not finite"));
        assert!(error("a\n0.1\n\"\"\n0.3\n").starts_with("row 3, column 1: the cell is empty"));
        for first in ["NaN", "#N/A", "#DIV/0!", "0.5x", "NA"] {
            assert!(
                error(&format!("{first}\n0.5\n")).starts_with("row 1, column 1"),
                "{first}"
            );
        }
    }

    #[test]
    fn ambiguous_commas_are_never_guessed() {
        assert!(error("0,5\n0,25\n").contains("one number or two"));
        assert_eq!(parse("0,5\n1\n", Some(1), 1).unwrap(), [[0.5], [1.0]]);
        assert_eq!(
            parse("0,5\n0,25\n", Some(2), 1).unwrap(),
            [[0.0, 5.0], [0.0, 25.0]]
        );
        assert_eq!(parse("a,b\n0,1\n", None, 1).unwrap(), [[0.0, 1.0]]);
        assert!(error("\"1,234\",\"2,000\"\n").contains("decimals or thousands"));
        assert!(error("1.234;0,5\n").contains("decimals or thousands"));
    }

    #[test]
    fn a_header_that_pandas_numbered_is_not_data() {
        assert_eq!(
            parse("0,1,2\n0.5,0.25,0.75\n", None, 1).unwrap(),
            [[0.5, 0.25, 0.75]]
        );
        assert_eq!(parse("0\n0.5\n", None, 1).unwrap(), [[0.0], [0.5]]);
        assert_eq!(parse("0,1,2\n2,1,0\n", None, 1).unwrap().len(), 2);
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(512))]

        #[test]
        fn every_dialect_gives_the_same_numbers(
            rows in prop::collection::vec(prop::collection::vec(-1f64..1.0, 3), 1..5),
            (delimiter, point) in prop::sample::select(&[(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", ".")][..]),
            title in prop::sample::select(&["", "Readings, hall B; north\n", "sep=;\n", "# saved by a script\n\n"][..]),
            has_header: bool, quote in prop::sample::select(&["", "\""][..]), ending in prop::sample::select(&["\n", "\n\n"][..]),
        ) {
            let line = |row: &Vec<f64>| row.iter().map(|value| format!("{quote}{}{quote}", format!("{value:?}").replace('.', point))).collect::<Vec<_>>().join(delimiter) + ending;
            let header = if has_header { ["x1", "x2", "x3"].join(delimiter) + "\n" } else { String::new() };
            prop_assume!(quote.is_empty() || !delimiter.contains(' '));
            prop_assert_eq!(parse(&format!("{title}{header}{}", rows.iter().map(line).collect::<String>()), None, 1).unwrap(), rows);
        }

        #[test]
        fn any_text_gives_a_rectangle_of_finite_numbers_or_an_error(text in "[-0-9.,;e\t \n\"#a−|]{0,40}") {
            if let Ok(rows) = parse(&text, None, 1) {
                prop_assert!(rows.iter().all(|row| row.len() == rows[0].len() && row.iter().all(|value| value.is_finite())));
            }
        }
    }
}
