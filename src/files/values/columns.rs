//! Which lines of a table are its heading, and which columns are values.

use super::cells::{Line, is_data, number};
use super::options::{Header, Parsed, ValueOptions};

/// The first word of a name that may stand for a row's place or time.
const INDEX_WORDS: [&str; 23] = [
    "",
    "unnamed",
    "index",
    "idx",
    "id",
    "row",
    "round",
    "n",
    "no",
    "nr",
    "sample",
    "step",
    "epoch",
    "iteration",
    "t",
    "ts",
    "time",
    "timestamp",
    "date",
    "datetime",
    "elapsed",
    "seconds",
    "utc",
];
/// So many cells do not count up by chance, unless the rows are rankings.
const TELLING_COUNT: usize = 6;
/// Rows that are enough to tell a heading or an index by.
pub const TELLING_ROWS: usize = 50;

/// How many of `lines` come before the values. `last` is the table's last line.
pub fn heading(
    lines: &[Line],
    last: &Line,
    header: Option<Header>,
    notes: &mut Vec<String>,
) -> usize {
    let is_title = |line: &Line| {
        line.cells.len() < last.cells.len()
            && line.cell(0).contains(char::is_alphabetic)
            && number(line.cell(0)).is_none()
    };
    // A damaged first row of data must not pass for a heading.
    let is_wordy = |line: &Line| is_title(line) || !line.cells.iter().any(|cell| is_data(cell));
    let count = lines.iter().take_while(|line| is_wordy(line)).count();
    let has_names = lines[..count]
        .iter()
        .any(|line| line.cells.len() >= last.cells.len());
    let Some((first, rest)) = lines[count..].split_first() else {
        return count;
    };
    let is_heading = if has_names {
        // Units, such as `s,-,1/min`.
        let is_units = first.cells.iter().all(|cell| number(cell).is_none())
            && first
                .cells
                .iter()
                .any(|cell| cell == "-" || !(cell.is_empty() || is_data(cell)));
        notes.extend(
            is_units.then(|| format!("row {} is taken as units, and is not sent", first.number)),
        );
        is_units
    } else {
        header.map_or_else(
            || is_numbered_heading(first, rest, notes),
            |header| header == Header::Yes,
        )
    };
    count + usize::from(is_heading)
}

fn counts_up_from(cells: &[impl AsRef<str>], first: usize) -> bool {
    (first..)
        .zip(cells)
        .all(|(count, cell)| cell.as_ref() == count.to_string())
}

/// pandas names columns 0, 1, 2 and so on.
fn is_numbered_heading(first: &Line, rest: &[Line], notes: &mut Vec<String>) -> bool {
    let (cells, row) = (&first.cells, first.number);
    if cells.len() > 1
        && !is_data(&cells[0])
        && (0..2).any(|start| counts_up_from(&cells[1..], start))
    {
        return true;
    }
    let others = || rest.iter().flat_map(|line| &line.cells);
    let has_fractions = others().any(|cell| cell.contains(['.', ',', 'e']));
    let is_ranking = |line: &Line| {
        cells
            .iter()
            .take(TELLING_ROWS)
            .all(|cell| line.cells.contains(cell))
    };
    let is_telling = (cells.len() >= 3 && has_fractions)
        || (cells.len() >= TELLING_COUNT && !rest.iter().all(is_ranking));
    if counts_up_from(cells, 0) && is_telling {
        notes.push(format!(
            "row {row} only numbers the columns, so it is taken as a header; --header no sends it"
        ));
        return true;
    }
    if counts_up_from(cells, 0) || (cells.len() >= 3 && counts_up_from(cells, 1)) {
        notes.push(format!(
            "row {row} is taken as values, though it may only number the columns; --header yes or no settles that"
        ));
    }
    false
}

/// The places of the columns that are sent. `data` is the first rows of values.
pub fn chosen(
    heading: &[Line],
    data: &[Line],
    width: usize,
    options: &ValueOptions,
    notes: &mut Vec<String>,
) -> Parsed<Vec<usize>> {
    let column = |place: usize| data.iter().map(|line| line.cell(place)).collect::<Vec<_>>();
    let is_count = |place: usize| (0..2).any(|start| counts_up_from(&column(place), start));
    let is_words = |place: usize| {
        column(place)
            .iter()
            .all(|cell| !cell.is_empty() && number(cell).is_none())
    };
    let mut names: Vec<&str> = Vec::new();
    if let Some(line) = heading.iter().find(|line| line.cells.len() >= width) {
        names.extend(line.cells.iter().map(AsRef::as_ref));
    } else if let Some(line) = heading.last().filter(|line| line.cells.len() + 1 == width) {
        // R's write.table names all columns but that of the rows' names.
        let row_names = (width > 1 && (is_words(0) || is_count(0))).then_some("");
        names.extend(row_names.into_iter().flat_map(|first| {
            [first]
                .into_iter()
                .chain(line.cells.iter().map(AsRef::as_ref))
        }));
    }
    if let Some(columns) = &options.columns {
        return columns.places(&names, width);
    }
    let mut places = Vec::new();
    for place in 0..width {
        let name = names.get(place).map(|name| name.to_lowercase());
        let word = name
            .as_deref()
            .and_then(|name| name.split(|letter: char| !letter.is_alphanumeric()).next());
        let is_nameless = name.as_deref() == Some("");
        let is_named_so = word.is_some_and(|word| {
            INDEX_WORDS.contains(&word)
                && (word.is_empty() == is_nameless || name.as_deref() == Some("#"))
        });
        let (label, advice) = (
            names.get(place).filter(|name| !name.is_empty()),
            "--columns chooses",
        );
        let label = format!(
            "column {}{}",
            place + 1,
            label
                .map(|name| format!(" ({name:.40})"))
                .unwrap_or_default()
        );
        // A temperature is called T too.
        let is_in_order = || match column(place)
            .into_iter()
            .map(number)
            .collect::<Option<Vec<f64>>>()
        {
            Some(numbers) if word.is_some_and(|word| word.len() <= 2) => is_even(&numbers),
            Some(numbers) => numbers.is_sorted(),
            None => is_words(place),
        };
        if width > 1
            && is_named_so
            && ((is_nameless && place == 0) || (!is_nameless && is_in_order()))
        {
            notes.push(format!(
                "{label} is an index or a time, and is left out; {advice}"
            ));
            continue;
        }
        if width > 1
            && place == 0
            && ((is_named_so && word.is_some_and(|word| word.len() > 2))
                || (data.len() >= 3 && is_count(0)))
        {
            notes.push(format!(
                "{label} may be an index or a time, but is sent as values; {advice}"
            ));
        }
        places.push(place);
    }
    Some(places)
        .filter(|places| !places.is_empty())
        .ok_or_else(|| "has only an index and a time: --columns sends them".into())
}

/// Whether they rise in equal steps, from 0 or 1 if they are too few to show that.
fn is_even(numbers: &[f64]) -> bool {
    let steps: Vec<f64> = numbers.windows(2).map(|pair| pair[1] - pair[0]).collect();
    steps
        .iter()
        .all(|step| *step > 0.0 && (step / steps[0] - 1.0).abs() < 0.1)
        && (steps.len() > 2
            || numbers
                .first()
                .is_some_and(|first| [0.0, 1.0].contains(first)))
}
