//! A table of numbers as a spreadsheet or a script saves it.

use super::cells::{self, Line, is_comment, is_empty, is_missing, number};
use super::columns::{self, TELLING_ROWS};
use super::labels::{Field, KeyColumn, Labels};
use super::options::{Emit, EmptyRows, Parsed, ValueOptions, cell_error, check_size};
use crate::wording::{COLUMNS, DIMENSION, EMPTY_ROWS};

/// Rows after these are not looked at for a heading.
const MAX_HEADING_ROWS: usize = 1000;
const MAX_COMMENT_BYTES: usize = 1 << 21;
const MAX_EMPTY_ROWS_TOLD: usize = 5;

/// Lines are split anew for each pass over them, since a file's cells take many times its size.
struct Sheet<'a> {
    /// Those with content, each with its number.
    lines: Vec<(usize, &'a str)>,
    delimiter: u8,
}

impl<'a> Sheet<'a> {
    fn from(&self, index: usize) -> impl Iterator<Item = Line<'a>> + Clone {
        self.lines[index..]
            .iter()
            .map(|&(number, text)| Line::split(number, text, self.delimiter))
    }

    /// The heading, and the first rows of values.
    fn top(&self, options: &ValueOptions, notes: &mut Vec<String>) -> [Vec<Line<'a>>; 2] {
        let is_wordy = |line: &Line| !line.cells.iter().all(|cell| number(cell).is_some());
        let wordy = self
            .from(0)
            .take(MAX_HEADING_ROWS)
            .take_while(is_wordy)
            .count();
        let mut heading: Vec<Line> = self.from(0).take(wordy + 1 + TELLING_ROWS).collect();
        let (number, text) = self.lines[self.lines.len() - 1];
        let last = Line::split(number, text, self.delimiter);
        let data = heading.split_off(columns::heading(&heading, &last, options.header, notes));
        [heading, data]
    }
}

/// As [`read`], for a few lines.
#[cfg(any(test, feature = "soapy"))]
pub fn parse<'a>(
    numbered: impl Iterator<Item = (usize, &'a str)>,
    options: &ValueOptions,
    notes: &mut Vec<String>,
) -> Parsed<Vec<Vec<f64>>> {
    let mut rows = Vec::new();
    read(numbered, options, notes, &mut |row| {
        rows.push(row.to_vec());
        Ok(())
    })?;
    Ok(rows)
}

/// The rows of numbers under any title and header. `notes` gets what the user should know of how they were read.
pub fn read<'a>(
    numbered: impl Iterator<Item = (usize, &'a str)>,
    options: &ValueOptions,
    notes: &mut Vec<String>,
    emit: Emit,
) -> Parsed<Labels> {
    let mut lines = Vec::new();
    let mut empty = Vec::new();
    let mut comment = None;
    for (number, text) in numbered {
        if is_comment(text) {
            comment = Some((number, &text.trim_start()[1..]))
                .filter(|_| lines.is_empty())
                .or(comment);
        } else if is_empty(text) {
            empty.push((number, text.contains([',', ';', '\t'])));
        } else {
            lines.push((number, text));
        }
        check_size(lines.len().max(empty.len() / 2), 0)?;
    }
    let Some(&(_, last)) = lines.last() else {
        return Ok(Labels::default());
    };
    let mut sheet = Sheet {
        delimiter: cells::delimiter(last),
        lines,
    };
    for (number, text) in &sheet.lines {
        let cells = match sheet.delimiter {
            b' ' => text.split_whitespace().count(),
            mark => text.split(char::from(mark)).count(),
        };
        check_size(0, cells).map_err(|cause| format!("row {number}: {cause}"))?;
    }
    if sheet.delimiter == b',' && commas_are_decimal(&sheet, options)? {
        sheet.delimiter = b';';
    }
    let [heading, top] = sheet.top(options, notes);
    let data = sheet.from(heading.len());
    let Some(width) = data.clone().map(|line| line.cells.len().max(1)).max() else {
        return Ok(Labels::default());
    };
    // np.savetxt writes its header as a comment.
    let comment = comment.filter(|(_, text)| heading.is_empty() && text.len() < MAX_COMMENT_BYTES);
    let names = comment.map(|(number, text)| Line::split(number, text, cells::delimiter(text)));
    let names = names
        .filter(|names| names.cells.len() == width)
        .map(|names| [names]);
    let names = columns::names(
        names.as_ref().map_or(&heading[..], |names| names),
        &top,
        width,
    );
    let places = columns::chosen(&names, &top, width, options, notes)?;
    let key_columns = columns::key_columns(&names, &top, &places);
    let mut keys = Vec::from_iter(
        key_columns
            .iter()
            .map(|&(place, kind)| KeyColumn::new(kind, top[0].cell(place))),
    );
    let mut add_keys = |line: Option<&Line>| {
        for (keys, (place, _)) in keys.iter_mut().zip(&key_columns) {
            keys.push(line, *place);
        }
    };
    check_decimal_marks(data.clone(), &places, sheet.delimiter)?;
    let sits_out = options.empty_rows == Some(EmptyRows::SitOut);
    let mut gaps = gaps(&sheet.lines, heading.len(), &empty)
        .into_iter()
        .peekable();
    let mut skipped = Vec::new();
    for line in data {
        while let Some(row) = gaps.next_if(|&row| row < line.number) {
            if sits_out {
                add_keys(None);
                emit(&[])?;
            } else {
                skipped.push(row);
            }
        }
        let is_silent = places.iter().all(|&place| is_missing(line.cell(place)));
        let values = places
            .iter()
            .map(|&place| value(&line, place, places.len()));
        add_keys(Some(&line));
        emit(&match is_silent {
            true if sits_out => Vec::new(),
            true => values
                .collect::<Parsed<_>>()
                .map_err(|cause| format!("{cause}; {}", how_to_sit_out()))?,
            false => values.collect::<Parsed<_>>()?,
        })?;
    }
    if options.empty_rows.is_none() {
        notes.extend(
            skipped
                .iter()
                .take(MAX_EMPTY_ROWS_TOLD)
                .map(|&row| on_empty_row(row)),
        );
    }
    let name_of = |&place: &usize| Field::column(names.get(place).copied().unwrap_or_default());
    Ok(Labels {
        fields: places
            .iter()
            .filter(|_| !names.is_empty())
            .map(name_of)
            .collect(),
        is_comment: heading.is_empty(),
        array: None,
        keys,
    })
}

pub fn on_empty_row(row: usize) -> String {
    format!(
        "row {row} is empty and is skipped, so later rows go a round early: {}",
        how_to_sit_out()
    )
}

fn how_to_sit_out() -> String {
    format!(
        "{} keeps the device silent in such a round",
        EMPTY_ROWS.at("sit-out")
    )
}

/// The empty rows that may stand for a reading. Some programs put one after every row, and many one under the header.
fn gaps(lines: &[(usize, &str)], heading: usize, empty: &[(usize, bool)]) -> Vec<usize> {
    let before = |index: usize| {
        let from = empty.partition_point(|row| index > 0 && row.0 < lines[index - 1].0);
        &empty[from..empty.partition_point(|row| row.0 < lines[index].0)]
    };
    let blanks = (heading.max(1)..lines.len())
        .map(|index| before(index).iter().filter(|row| !row.1).count());
    let after_the_last =
        empty.len() - empty.partition_point(|row| row.0 < lines[lines.len() - 1].0);
    let spacing = blanks
        .clone()
        .chain((blanks.len() == 1).then_some(after_the_last))
        .min()
        .unwrap_or(0);
    let own = |index: usize| {
        let rows = before(index);
        let is_first = index == heading;
        let blanks = rows
            .iter()
            .skip(spacing)
            .step_by(spacing + 1)
            .filter(move |row| !row.1 && !is_first);
        // A row of commas above the header is part of the sheet's title.
        let mut rows: Vec<usize> = rows
            .iter()
            .filter(|row| row.1)
            .chain(blanks)
            .map(|row| row.0)
            .collect();
        rows.sort_unstable();
        rows
    };
    (heading..lines.len()).flat_map(own).collect()
}

fn value(line: &Line, place: usize, count: usize) -> Parsed<f64> {
    let text = line.cell(place);
    let problem = match number(text) {
        Some(value) if value.is_finite() => return Ok(value),
        Some(_) => format!("{text:?} is not finite"),
        None if text.is_empty() => {
            format!("the cell is empty, and every row needs a number in each of {count} columns")
        }
        None => format!(
            "{:?} is not a number; {COLUMNS} can leave a column out",
            text.chars().take(40).collect::<String>()
        ),
    };
    Err(cell_error(line.number, place + 1, problem))
}

/// Whether lines such as `0,5` are one column with decimal commas.
fn commas_are_decimal(sheet: &Sheet, options: &ValueOptions) -> Parsed<bool> {
    let is_digits = |cell: &str| !cell.is_empty() && cell.bytes().all(|byte| byte.is_ascii_digit());
    let could_be_one = |line: Line| match &line.cells[..] {
        [whole] => is_digits(whole.trim_start_matches('-')),
        [whole, fraction] => {
            is_digits(whole.trim_start_matches('-'))
                && is_digits(fraction.split(['e', 'E']).next().unwrap_or(""))
        }
        _ => false,
    };
    let [heading, _] = sheet.top(options, &mut Vec::new());
    let data = sheet.from(heading.len());
    let Some(example) = data
        .clone()
        .all(could_be_one)
        .then(|| data.clone().find(|line| line.cells.len() == 2))
        .flatten()
    else {
        return Ok(false);
    };
    match options.row_length {
        _ if heading.last().is_some_and(|names| {
            names.cells.len() == 2 && (options.row_length != Some(1) || names.cell(0).is_empty())
        }) =>
        {
            Ok(false)
        }
        Some(length) => Ok(length == 1 && options.columns.is_none()),
        None if options.columns.is_some() => Ok(false),
        None => Err(cell_error(
            example.number,
            1,
            format!(
                "{:?} could be one number or two: pass {} or 2",
                example.cells.join(","),
                DIMENSION.at(1)
            ),
        )),
    }
}

/// Refuses commas that may group thousands, which would be read a thousand times too small.
fn check_decimal_marks<'a>(
    data: impl Iterator<Item = Line<'a>>,
    places: &[usize],
    delimiter: u8,
) -> Parsed<()> {
    let mut first = None;
    let mut has_points = false;
    let mut could_all_group = delimiter != b';';
    for line in data {
        for (place, cell) in places.iter().map(|&place| (place, line.cell(place))) {
            has_points |= cell.contains('.');
            if let Some((whole, rest)) = cell.split_once(',').filter(|_| number(cell).is_some()) {
                could_all_group &=
                    rest.len() == 3 && !whole.trim_start_matches('-').starts_with('0');
                first.get_or_insert_with(|| {
                    let problem =
                        "could mark decimals or thousands: use one decimal mark and no grouping";
                    cell_error(
                        line.number,
                        place + 1,
                        format!("the comma in {cell:?} {problem}"),
                    )
                });
            }
        }
    }
    first
        .filter(|_| has_points || could_all_group)
        .map_or(Ok(()), Err)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::io::values::Header;

    fn read(text: &str, options: &ValueOptions) -> (Parsed<Vec<Vec<f64>>>, String) {
        let mut notes = Vec::new();
        (
            super::parse((1..).zip(text.lines()), options, &mut notes),
            notes.join("\n"),
        )
    }

    fn parse(text: &str, row_length: Option<usize>) -> Parsed<Vec<Vec<f64>>> {
        read(
            text,
            &ValueOptions {
                row_length,
                ..ValueOptions::default()
            },
        )
        .0
    }

    fn error(text: &str) -> String {
        parse(text, None).unwrap_err()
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
        assert_eq!(parse("0,5\n1\n", Some(1)).unwrap(), [[0.5], [1.0]]);
        assert_eq!(
            parse("0,5\n0,25\n", Some(2)).unwrap(),
            [[0.0, 5.0], [0.0, 25.0]]
        );
        assert_eq!(parse("a,b\n0,1\n", None).unwrap(), [[0.0, 1.0]]);
        assert!(error("\"1,234\",\"2,000\"\n").contains("decimals or thousands"));
        assert!(error("1.234;0,5\n").contains("decimals or thousands"));
    }

    #[test]
    fn a_header_that_pandas_numbered_is_not_data() {
        assert_eq!(
            parse("0,1,2\n0.5,0.25,0.75\n", None).unwrap(),
            [[0.5, 0.25, 0.75]]
        );
        assert_eq!(parse("0\n0.5\n", None).unwrap(), [[0.0], [0.5]]);
        assert_eq!(parse("0,1,2\n2,1,0\n", None).unwrap().len(), 2);
    }

    #[test]
    fn an_index_or_a_time_is_left_out_and_that_is_said() {
        for text in [
            ",a,b\n0,0.5,7\n1,0.25,8\n",
            ",0,1\n4,0.5,7\n2,0.25,8\n",
            "\"\",\"V1\",\"V2\"\n\"1\",0.5,7\n\"2\",0.25,8\n",
            "\"V1\" \"V2\"\n\"1\" 0.5 7\n\"2\" 0.25 8\n",
            "\"V1\" \"V2\"\n\"hall A\" 0.5 7\n\"hall B\" 0.25 8\n",
            "Unnamed: 0,a,b\n0,0.5,7\n1,0.25,8\n",
            "Time (s),a,b\ns,-,1/min\n0.00,0.5,7\n0.01,0.25,8\n",
            "# time,a,b\n0.00,0.5,7\n0.01,0.25,8\n",
            "#,a,b\n10,0.5,7\n11,0.25,8\n",
            "\"a\" \"b\"\n\"3\" 0.5 7\n\"9\" 0.25 8\n",
            ",,a,b\n0,4,0.5,7\n0,2,0.25,8\n",
            "Relative Time (s),SampleIndex,unix_time,timeMs,a,b\n1,10,5,3,0.5,7\n2,20,6,4,0.25,8\n",
            "t,1st,2nd\n0.4,0.5,7\n0.52,0.25,8\n",
            "time,1,2\n10,0.5,7\n12,0.25,8\n",
            "a;Date;b\n0,5;01.02.2026 10:00;7\n0,25;01.02.2026 10:01;8\n",
            ",timestamp_ms,a,b\n0,1700000000000,np.float64(0.5),np.int64(7)\n1,1700000000100,0.25,8\n",
        ] {
            let (rows, notes) = read(text, &ValueOptions::default());
            assert_eq!(rows.unwrap(), [[0.5, 7.0], [0.25, 8.0]], "{text}");
            assert!(notes.contains("is left out; `columns`"), "{text}");
        }
        assert_eq!(parse(",0\n0,5\n1,7\n", None).unwrap(), [[5.0], [7.0]]);
    }

    #[test]
    fn a_column_that_only_sounds_like_one_is_sent_and_the_user_can_choose() {
        for (text, is_doubted) in [
            ("T,rh\n21.5,4\n21.7,5\n22.4,6\n", false),
            ("time,b\n3.5,4\n1.5,5\n2.5,6\n", true),
            ("sample_1,time_on_air\n0.5,4\n0.6,4\n", true),
            ("0,4.0\n1,5.0\n2,6.0\n", true),
        ] {
            let (rows, notes) = read(text, &ValueOptions::default());
            assert_eq!(
                (rows.unwrap()[0].len(), notes.contains("`columns`")),
                (2, is_doubted),
                "{text}"
            );
        }
        let chosen = |list: &str| {
            read(
                "time,a,B\n0,1,2\n",
                &ValueOptions {
                    columns: list.parse().ok(),
                    ..ValueOptions::default()
                },
            )
            .0
        };
        assert_eq!(
            ["b,time", "2-", "1-2"].map(|list| chosen(list).unwrap().concat()),
            [[2.0, 0.0], [1.0, 2.0], [0.0, 1.0]]
        );
        assert!(
            ["0", "4", "3-2", "c"]
                .iter()
                .all(|list| chosen(list).unwrap_err().contains("1 to 3"))
        );
    }

    #[test]
    fn a_row_of_words_under_the_names_is_not_skipped_in_silence() {
        for text in [
            "a,b\nERR,ERR\n1.5,2\n",
            "a\nn.a.\n1.5\n",
            "a\tb\n\t\n1.5\t2\n",
        ] {
            assert!(
                read(text, &ValueOptions::default())
                    .1
                    .starts_with("row 2 is "),
                "{text}"
            );
        }
    }

    #[test]
    fn numbers_above_whole_numbers_are_doubted_until_the_flag_settles_it() {
        for (text, rows) in [
            ("0,1,2\n2,2,0\n", 2),
            ("0,1,2,3,4,5\n1,1,0,3,3,5\n", 1),
            ("0,1,2,3,4,5\n5,4,3,2,1,0\n", 2),
        ] {
            for (header, rows) in [(None, rows), (Some(Header::Yes), 1), (Some(Header::No), 2)] {
                let (found, notes) = read(
                    text,
                    &ValueOptions {
                        header,
                        ..ValueOptions::default()
                    },
                );
                assert_eq!(
                    (found.unwrap().len(), notes.contains("`header = ")),
                    (rows, header.is_none()),
                    "{text}"
                );
            }
        }
    }

    #[test]
    fn an_empty_row_is_named_and_can_sit_its_round_out() {
        let sit_out = ValueOptions {
            empty_rows: Some(EmptyRows::SitOut),
            ..ValueOptions::default()
        };
        let lengths = |text: &str| {
            read(text, &sit_out)
                .0
                .unwrap()
                .iter()
                .map(Vec::len)
                .collect::<Vec<_>>()
        };
        for (text, row, rounds) in [
            ("a,b\n.1,.2\n,\n.3,.4\n", 3, &[2, 0, 2][..]),
            ("a,b\n,\n.1,.2\n", 2, &[0, 2]),
            (".1\n\n.3\n.4\n", 2, &[1, 0, 1, 1]),
            (".1\n\n.3\n", 2, &[1, 0, 1]),
            (".1\n\n.2\n\n\n\n.4\n\n", 5, &[1, 1, 0, 1]),
        ] {
            assert!(
                read(text, &ValueOptions::default())
                    .1
                    .starts_with(&format!("row {row} is empty")),
                "{text}"
            );
            assert_eq!(lengths(text), rounds, "{text}");
        }
        assert_eq!(
            lengths(",a,b\n0,.1,.2\n1,,\n2,NaN,NA\n3,.3,.4\n"),
            [2, 0, 0, 2]
        );
        for text in [
            "Title\n,\na,b\n\n.1,.2\n.3,.4\n,\n\n",
            "a,b\n\n.1,.2\n\n.3,.4\n\n",
        ] {
            assert_eq!(
                (read(text, &ValueOptions::default()).1, lengths(text)),
                (String::new(), vec![2, 2]),
                "{text}"
            );
        }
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
            prop_assert_eq!(parse(&format!("{title}{header}{}", rows.iter().map(line).collect::<String>()), None).unwrap(), rows);
        }

        #[test]
        fn any_text_gives_a_rectangle_of_finite_numbers_or_an_error(text in "[-0-9.,;e\t \n\"#a−|]{0,40}") {
            if let Ok(rows) = parse(&text, None) {
                prop_assert!(rows.iter().all(|row| row.len() == rows[0].len() && row.iter().all(|value| value.is_finite())));
            }
        }
    }
}
