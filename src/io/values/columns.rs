//! Which lines of a table are its heading, and which columns are values.

use super::cells::{Line, is_data, is_missing, number};
use super::labels::KeyKind;
use super::options::{Header, Parsed, ValueOptions};
use crate::wording::{COLUMNS, HEADER};

/// Words that stand for a row's place or time, and those that go with them without changing that.
const INDEX_WORDS: &str = "index idx id row record frame seq sequence counter round sample step epoch iteration unnamed \
                           time timestamp date datetime elapsed seconds millis micros utc";
const SIDE_WORDS: &str =
    "relative absolute unix local system stamp of in number no nr s sec second ms us ns min h";
/// The same for a round's number.
const ROUND_WORDS: [(&str, KeyKind); 4] = [
    ("round", KeyKind::Round),
    ("epoch", KeyKind::Epoch),
    ("iteration iter", KeyKind::Iteration),
    ("step timestep", KeyKind::Step),
];
const ROUND_SIDE_WORDS: &str =
    "global comm communication time trainer train server number no nr id idx index";
/// An "epoch" beyond this is a Unix time.
const MAX_ROUND_NUMBER: f64 = 1e9;
/// These may as well be a temperature or a nitrogen level, so only lower case counts.
const SHORT_NAMES: [&str; 5] = ["t", "ts", "n", "i", "#"];
/// So many cells do not count up by chance, unless the rows are rankings.
const TELLING_COUNT: usize = 6;
const MAX_NOTES: usize = 8;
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
    let names = lines[..count]
        .iter()
        .position(|line| line.cells.len() >= last.cells.len());
    let has_no_number = |line: &Line| line.cells.iter().all(|cell| number(cell).is_none());
    let count = count
        + usize::from(lines[count..].split_first().is_some_and(|(first, rest)| {
            match (names, header) {
                // Units, such as `s,-,1/min`.
                (Some(_), _) => {
                    has_no_number(first)
                        && first
                            .cells
                            .iter()
                            .any(|cell| cell == "-" || !(cell.is_empty() || is_data(cell)))
                }
                (None, Some(header)) => header == Header::Yes,
                // Names such as `400nm,500nm`.
                (None, None) if has_no_number(first) && first.cells.len() > 1 => {
                    !first.cells.iter().any(|cell| is_missing(cell))
                        && rest.first().is_some_and(|next| !has_no_number(next))
                }
                (None, None) => is_numbered_heading(first, rest, notes),
            }
        }));
    for line in lines[..count]
        .iter()
        .skip(names.map_or(count, |names| names + 1))
        .take(3)
    {
        notes.push(format!(
            "row {} is taken as part of the heading, such as its units, and is not sent",
            line.number
        ));
    }
    count
}

fn counts_up_from(cells: &[impl AsRef<str>], first: usize) -> bool {
    (first..)
        .zip(cells)
        .all(|(count, cell)| cell.as_ref() == count.to_string())
}

/// pandas names columns 0, 1, 2 and so on.
fn is_numbered_heading(first: &Line, rest: &[Line], notes: &mut Vec<String>) -> bool {
    let cells = &first.cells;
    let row = first.number;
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
            "row {row} only numbers the columns, so it is taken as a header; {} sends it",
            HEADER.at("no")
        ));
        return true;
    }
    if counts_up_from(cells, 0) || (cells.len() >= 3 && counts_up_from(cells, 1)) {
        notes.push(format!(
            "row {row} is taken as values, though it may only number the columns; {} or no settles that", HEADER.at("yes")
        ));
    }
    false
}

/// The places of the columns that are sent. `data` is the first rows of values.
pub fn chosen(
    names: &[&str],
    data: &[Line],
    width: usize,
    options: &ValueOptions,
    notes: &mut Vec<String>,
) -> Parsed<Vec<usize>> {
    let column = |place: usize| data.iter().map(|line| line.cell(place)).collect::<Vec<_>>();
    if let Some(columns) = &options.columns {
        return columns.places(names, width);
    }
    let counters = names.iter().filter_map(|name| counted_by(name)).count();
    // Such a column may come in any order. Beside an epoch, a step repeats too.
    let numbers_the_rows = |place: usize| {
        let is_named_so = names
            .get(place)
            .is_some_and(|&name| name == "index" || counted_by(name).is_some());
        is_named_so
            && round_numbers(&column(place)).is_some_and(|mut numbers| {
                numbers.sort_by(f64::total_cmp);
                numbers.iter().all(|number| number.fract() == 0.0)
                    && (counters > 1 || numbers.windows(2).all(|pair| pair[0] < pair[1]))
            })
    };
    let mut places = Vec::new();
    for place in 0..width {
        let label = match names.get(place) {
            None | Some(&"") => format!("column {}", place + 1),
            Some(name) => format!("column {} ({name:.40})", place + 1),
        };
        let is_nameless = names.len() > place && names[..=place].iter().all(|name| name.is_empty());
        match role(names.get(place).copied(), place, || column(place)) {
            _ if width == 1 => {}
            // A count of samples, however it rises.
            _ if options.is_weighted && places.is_empty() && names.get(place) == Some(&"n") => {}
            role if is_nameless || role == Role::Index || numbers_the_rows(place) => {
                notes.push(format!(
                    "{label} is an index or a time, and is left out; {COLUMNS} chooses"
                ));
                continue;
            }
            Role::Doubtful if notes.len() < MAX_NOTES => {
                notes.push(format!(
                    "{label} may be an index or a time, but is sent as values; {COLUMNS} chooses"
                ));
            }
            _ => {}
        }
        places.push(place);
    }
    Some(places)
        .filter(|places| !places.is_empty())
        .ok_or_else(|| format!("has only an index and a time: {COLUMNS} sends them"))
}

/// The places of the columns that say which row is which. `sent` are those with the values.
pub fn key_columns(names: &[&str], data: &[Line], sent: &[usize]) -> Vec<(usize, KeyKind)> {
    let column = |place: usize| Vec::from_iter(data.iter().map(|line| line.cell(place)));
    let counting = |place: usize| {
        let kind = counted_by(names[place]).filter(|_| round_numbers(&column(place)).is_some());
        Some((place, kind?))
    };
    let counts: Vec<(usize, KeyKind)> = (0..names.len())
        .filter_map(counting)
        .take(ROUND_WORDS.len())
        .collect();
    match names {
        _ if data.is_empty() => Vec::new(),
        _ if !counts.is_empty() || sent.contains(&0) => counts,
        ["" | "Unnamed: 0" | "index", second, ..] if !second.is_empty() => {
            vec![(0, KeyKind::Index)]
        }
        _ => vec![(0, KeyKind::Other)],
    }
}

/// What a column of this name counts, if that is rounds of some kind.
fn counted_by(name: &str) -> Option<KeyKind> {
    let mut words = words(name);
    words.retain(|word| !is_in(ROUND_SIDE_WORDS, word));
    let found = ROUND_WORDS
        .iter()
        .find(|(list, _)| words.len() == 1 && is_in(list, &words[0]));
    found.map(|(_, kind)| *kind)
}

/// The cells, if they can all count rounds.
fn round_numbers(cells: &[&str]) -> Option<Vec<f64>> {
    let round =
        |cell: &&str| number(cell).filter(|number| (0.0..MAX_ROUND_NUMBER).contains(number));
    cells.iter().map(round).collect()
}

fn is_in(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|own| own == word)
}

/// Empty if there is no header.
pub fn names<'a>(heading: &'a [Line], data: &[Line], width: usize) -> Vec<&'a str> {
    let own = |line: &'a Line| line.cells.iter().map(AsRef::as_ref);
    if let Some(line) = heading.iter().find(|line| line.cells.len() >= width) {
        return own(line).collect();
    }
    // R's write.table names all columns but that of the rows' names.
    let firsts: Vec<&str> = data.iter().map(|line| line.cell(0)).collect();
    let is_quoted_number = |line: &Line| line.starts_quoted && line.cell(0).parse::<u64>().is_ok();
    let has_row_names = is_words(&firsts) || is_count(&firsts) || data.iter().all(is_quoted_number);
    let line = heading
        .last()
        .filter(|line| line.cells.len() + 1 == width && has_row_names);
    line.into_iter()
        .flat_map(|line| [""].into_iter().chain(own(line)))
        .collect()
}

fn is_count(cells: &[&str]) -> bool {
    (0..2).any(|start| counts_up_from(cells, start))
}

fn is_words(cells: &[&str]) -> bool {
    cells
        .iter()
        .all(|cell| !cell.is_empty() && number(cell).is_none())
}

#[derive(PartialEq)]
enum Role {
    Values,
    Doubtful,
    Index,
}

/// An index is named so, and is in order. Either alone is only a doubt.
fn role<'a>(name: Option<&str>, place: usize, cells: impl Fn() -> Vec<&'a str>) -> Role {
    let words = words(name.unwrap_or_default());
    let has_index_word = words.iter().any(|word| is_in(INDEX_WORDS, word));
    let is_named_so = name
        .is_some_and(|name| SHORT_NAMES.contains(&name) || name.starts_with("Unnamed: "))
        || (has_index_word
            && words
                .iter()
                .all(|word| is_in(INDEX_WORDS, word) || is_in(SIDE_WORDS, word)));
    if !(is_named_so || has_index_word || place == 0) {
        return Role::Values;
    }
    let cells = cells();
    let numbers: Option<Vec<f64>> = cells.iter().map(|cell| number(cell)).collect();
    let is_rising = |numbers: &Vec<f64>| {
        numbers.is_sorted() && (numbers.len() == 1 || numbers.first() != numbers.last())
    };
    let is_in_order = numbers.as_ref().map_or_else(|| is_words(&cells), is_rising);
    let is_even = |numbers: Vec<f64>| {
        let mut steps = numbers
            .windows(2)
            .map(|pair| (pair[1] - pair[0]) / (numbers[1] - numbers[0]));
        numbers.len() >= 3 && is_in_order && steps.all(|step| (step - 1.0).abs() < 1e-6)
    };
    if is_named_so && is_in_order {
        Role::Index
    } else if (has_index_word && (is_in_order || is_named_so))
        || (place == 0 && numbers.is_some_and(is_even))
    {
        Role::Doubtful
    } else {
        Role::Values
    }
}

/// In lower case, parted at punctuation and at each hump of `timeMs`.
fn words(name: &str) -> Vec<String> {
    let mut words = vec![String::new()];
    for (before, letter) in std::iter::once(' ')
        .chain(name.chars())
        .zip(name.chars().take(100))
    {
        if !letter.is_alphanumeric() || (before.is_lowercase() && letter.is_uppercase()) {
            words.push(String::new());
        }
        words
            .last_mut()
            .into_iter()
            .filter(|_| letter.is_alphanumeric())
            .for_each(|word| word.extend(letter.to_lowercase()));
    }
    words.retain(|word| !word.is_empty());
    words
}
