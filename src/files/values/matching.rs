//! Makes several devices' files meet: columns and layers by their names, and rows by their rounds.

use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use super::labels::{Field, Key, KeyKind, Keys, NO_KEY};
use super::options::{Parsed, ValueOptions, check_size};
use super::read::Table;
use crate::{Error, Result};

const MAX_LISTED: usize = 8;
const BY_POSITION: &str = "--by-position joins the files as they stand";

/// A table for each of `paths`. Every row has its values in the order of the first file that names them.
pub fn read_all(
    paths: &[impl AsRef<Path>],
    options: &ValueOptions,
    by_position: bool,
) -> Result<Vec<Table>> {
    let mut options = options.clone();
    let mut tables: Vec<Table> = Vec::new();
    for path in paths {
        let mut table = Table::read(path.as_ref(), &options)?;
        // A later model that lacks a layer is then told which.
        options.joins_arrays |= table.labels.fields.len() > 1
            && table
                .labels
                .fields
                .iter()
                .any(|field| !field.shape.is_empty());
        if let Some(own) = &mut table.labels.keys
            && let Some(same) = tables
                .iter()
                .filter_map(keys_of)
                .find(|keys| **keys == own.keys)
        {
            // Equal keys share their memory.
            own.keys = same.clone();
        }
        tables.push(table);
    }
    if !by_position {
        match_fields(&mut tables)?;
        match_rounds(&mut tables)?;
    }
    Ok(tables)
}

fn keys_of(table: &Table) -> Option<&Keys> {
    let keys = table.labels.keys.as_ref();
    keys.filter(|own| own.kind != KeyKind::Words)
        .map(|own| &own.keys)
}

fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items: Vec<String> = items.into_iter().take(MAX_LISTED + 1).collect();
    if let Some(beyond) = items.get_mut(MAX_LISTED) {
        *beyond = "…".into();
    }
    items.join(", ")
}

fn match_fields(tables: &mut [Table]) -> Result<()> {
    let Some(first) = tables.iter().find(|table| !table.labels.fields.is_empty()) else {
        return Ok(());
    };
    let wanted = first.labels.fields.clone();
    let first = first.path.display().to_string();
    for table in tables {
        let name = table.path.display();
        if table.labels.fields.is_empty() {
            tracing::warn!(
                "{name} does not name its values, so they are taken to be in the order of {first}"
            );
        } else if table.labels.fields != wanted {
            let order = order(&table.labels.fields, &wanted).map_err(|difference| {
                Error::setting(format!(
                    "{name} does not match {first}: {difference}; {BY_POSITION}"
                ))
            })?;
            table.order = Some(order);
        }
    }
    Ok(())
}

/// For each value of the `wanted` fields, its place among `own`. Fields of one name keep their order.
fn order(own: &[Field], wanted: &[Field]) -> Parsed<Vec<usize>> {
    // Letter case counts only where it tells two fields apart, as in T and t.
    let count_of = |name: fn(&Field) -> String| {
        wanted
            .iter()
            .map(name)
            .collect::<std::collections::HashSet<_>>()
            .len()
    };
    let folded = |field: &Field| field.name.to_lowercase();
    let exact = |field: &Field| field.name.clone();
    let name_of = if count_of(folded) == count_of(exact) {
        folded
    } else {
        exact
    };

    let mut unused: HashMap<String, VecDeque<(usize, &Field)>> = HashMap::new();
    let mut start = 0;
    for field in own {
        unused
            .entry(name_of(field))
            .or_default()
            .push_back((start, field));
        start += field.len();
    }
    let mut order = Vec::new();
    let mut lacking = Vec::new();
    let mut reshaped = Vec::new();
    for field in wanted {
        match unused
            .get_mut(&name_of(field))
            .and_then(VecDeque::pop_front)
        {
            Some((start, found)) if found.shape == field.shape => {
                order.extend(start..start + found.len())
            }
            Some((_, found)) => reshaped.push(format!(
                "{:.60} as {:?} and not {:?}",
                field.name, found.shape, field.shape
            )),
            None => lacking.push(format!("{:.60}", field.name)),
        }
    }
    let mut extra: Vec<(usize, &Field)> = unused.into_values().flatten().collect();
    extra.sort_by_key(|(start, _)| *start);
    let extra = extra
        .iter()
        .map(|(_, field)| format!("{:.60}", field.name))
        .collect();
    let differences = [
        ("it lacks", lacking),
        ("it alone has", extra),
        ("it has", reshaped),
    ];
    let differences: Vec<String> = differences
        .into_iter()
        .filter(|(_, names)| !names.is_empty())
        .map(|(verb, names)| format!("{verb} {}", listed(names)))
        .collect();
    if differences.is_empty() {
        Ok(order)
    } else {
        Err(differences.join(", and "))
    }
}

/// A key, and how many of the file's rows had it before.
type Occurrence = (Key, usize);

fn compare(a: &Occurrence, b: &Occurrence) -> std::cmp::Ordering {
    let [major, minor] = [0, 1].map(|part| a.0[part].total_cmp(&b.0[part]));
    major.then(minor).then(a.1.cmp(&b.1))
}

/// Each row that has a key, in the keys' order.
fn sorted(keys: &[Key]) -> Vec<(Occurrence, usize)> {
    let keyed = keys.iter().enumerate().filter(|(_, key)| **key != NO_KEY);
    let mut rows: Vec<(Occurrence, usize)> = keyed.map(|(row, &key)| ((key, 0), row)).collect();
    rows.sort_by(|a, b| compare(&a.0, &b.0));
    for index in 1..rows.len() {
        let (key, before) = rows[index - 1].0;
        if rows[index].0.0 == key {
            rows[index].0.1 = before + 1;
        }
    }
    rows
}

/// Words are numbered in the order in which the files bring them up.
fn numbered(keys: &Keys, words: &mut HashMap<String, usize>) -> Arc<Vec<Key>> {
    let mut number = |word: &String| {
        let next = words.len();
        let number = *words.entry(word.clone()).or_insert(next);
        if word.is_empty() {
            NO_KEY
        } else {
            [number as f64, f64::INFINITY]
        }
    };
    match keys {
        Keys::Numbers(keys) => keys.clone(),
        Keys::Words(own) => Arc::new(own.iter().map(&mut number).collect()),
    }
}

fn match_rounds(tables: &mut [Table]) -> Result<()> {
    let (mut keyed, bare): (Vec<&mut Table>, Vec<&mut Table>) = tables
        .iter_mut()
        .partition(|table| keys_of(table).is_some());
    let mut words = HashMap::new();
    let keys = keyed.iter().filter_map(|table| keys_of(table));
    let keys: Vec<Arc<Vec<Key>>> = keys.map(|keys| numbered(keys, &mut words)).collect();
    if keys.iter().all(|own| *own == keys[0]) {
        return Ok(());
    }

    for table in &keyed {
        if let Some(row) = table.labels.keys.as_ref().and_then(|own| own.unkeyed_row) {
            let name = table.path.display();
            return Err(Error::setting(format!(
                "{name}: row {row} does not say which round it is, and the files' rounds differ; {BY_POSITION}"
            )));
        }
    }
    let mut rounds: Vec<Occurrence> = Vec::new();
    for own in &keys {
        rounds.extend(sorted(own).into_iter().map(|(occurrence, _)| occurrence));
        rounds.sort_by(compare);
        rounds.dedup();
        check_size(rounds.len(), 0)
            .map_err(|cause| Error::setting(format!("the files together {cause}")))?;
    }
    let mut maps: Vec<Vec<Option<u32>>> = Vec::new();
    for own in &keys {
        let mut rows = sorted(own).into_iter().peekable();
        let row_of =
            |round: &Occurrence| rows.next_if(|own| own.0 == *round).map(|own| own.1 as u32);
        maps.push(rounds.iter().map(row_of).collect());
    }

    let is_shared = |round: usize| maps.iter().filter(|map| map[round].is_some()).count() > 1;
    let is_apart = |map: &Vec<Option<u32>>| {
        !(0..rounds.len()).any(|round| map[round].is_some() && is_shared(round))
    };
    if let Some(apart) = maps.iter().position(is_apart) {
        let table = &keyed[apart];
        let name = table.path.display();
        // Slices of one pandas frame keep its index, which then says nothing of rounds.
        if table
            .labels
            .keys
            .as_ref()
            .is_some_and(|own| own.kind == KeyKind::Index)
        {
            tracing::warn!(
                "{name} shares no label of its index with another file, so the files' rows meet by their order"
            );
            return Ok(());
        }
        let span = |keys: &[Key]| format!("{} to {}", keys[0][0], keys[keys.len() - 1][0]);
        let other = usize::from(apart == 0);
        return Err(Error::setting(format!(
            "{name} shares no round with another file: it has {}, and {} has {}; {BY_POSITION}",
            span(&keys[apart]),
            keyed[other].path.display(),
            span(&keys[other])
        )));
    }
    for (table, map) in keyed.iter_mut().zip(maps) {
        let missing = (0..map.len()).filter(|&round| map[round].is_none());
        let missing = listed(missing.map(|round| round.to_string()));
        if !missing.is_empty() {
            tracing::warn!(
                "rows meet by their labels, and {} has none for the run's rounds {missing}: its device is silent in those",
                table.path.display()
            );
        }
        table.row_of_round = Some(map);
    }
    for table in bare {
        tracing::warn!(
            "{} has no round column, and the others' differ: its rows are taken in order",
            table.path.display()
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each file's rows, as they are sent.
    fn met(texts: &[&str], row_length: Option<usize>) -> Result<Vec<Vec<Vec<f64>>>> {
        let folder = tempfile::tempdir().unwrap();
        let paths = Vec::from_iter(
            (0..texts.len()).map(|index| folder.path().join(format!("{index}.csv"))),
        );
        for (path, text) in paths.iter().zip(texts) {
            std::fs::write(path, text).unwrap();
        }
        let options = ValueOptions {
            row_length,
            ..ValueOptions::default()
        };
        let tables = read_all(&paths, &options, false)?;
        tables
            .into_iter()
            .map(|table| table.into_rows().collect())
            .collect()
    }

    fn second(first: &str, second: &str) -> Vec<Vec<f64>> {
        met(&[first, second], None).unwrap().remove(1)
    }

    #[test]
    fn columns_meet_by_name_and_other_names_are_listed() {
        assert_eq!(
            second("a,b,c\n.1,.2,.3\n", "C,a,b\n.6,.4,.5\n"),
            [[0.4, 0.5, 0.6]]
        );
        assert_eq!(
            second("T,t0,t_\n.1,.2,.3\n", ".6,.4,.5\n"),
            [[0.6, 0.4, 0.5]]
        );
        let error = met(&["a,b,c\n.1,.2,.3\n", "a,d,c\n.1,.2,.3\n"], None).unwrap_err();
        assert!(
            error.to_string().contains("it lacks b, and it alone has d"),
            "{error}"
        );
        let series = met(&[",0\nx,.1\ny,.2\n", ",0\ny,.4\nx,.3\n"], Some(2)).unwrap();
        assert_eq!(series[1], [[0.3, 0.4]]);
    }

    #[test]
    fn rows_meet_by_a_round_a_step_or_an_index() {
        let silent = Vec::new;
        for name in ["round", "Step", "global_step", ""] {
            let first = format!("{name},x\n10,.1\n20,.2\n30,.3\n");
            let gap = second(&first, &format!("{name},x\n10,.4\n30,.6\n"));
            assert_eq!(gap, [vec![0.4], silent(), vec![0.6]], "{name}");
            let reversed = second(&first, &format!("{name},x\n30,.6\n20,.5\n10,.4\n"));
            assert_eq!(reversed, [[0.4], [0.5], [0.6]], "{name}");
        }
        assert_eq!(
            second(",x\nann,.1\nbo,.2\n", ",x\nbo,.5\nann,.4\n"),
            [[0.4], [0.5]]
        );
        assert_eq!(
            second(",x\n0,.1\n1,.2\n", ",x\n2,.4\n3,.5\n"),
            [[0.4], [0.5]]
        );
        assert_eq!(
            second("time,x\n1,.1\n2,.2\n", "time,x\n2,.4\n3,.5\n"),
            [[0.4], [0.5]]
        );
        let error = met(&[",x\n0,.1\n1,.2\n", ",x\n0,.4\n,.5\n"], None).unwrap_err();
        assert!(error.to_string().contains("row 3 does not say"), "{error}");
        let error = met(&["round,x\n0,.1\n1,.2\n", "round,x\n2,.4\n3,.5\n"], None).unwrap_err();
        assert!(error.to_string().contains("it has 0 to 1, and"), "{error}");
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(64))]

        #[test]
        fn any_order_of_layers_gives_the_same_row(shuffled in Just(vec![0usize, 1, 2, 3, 4]).prop_shuffle()) {
            let layer = |number: usize| Field { name: format!("layer{number}"), shape: vec![2, number] };
            let values = |numbers: &[usize]| Vec::from_iter(numbers.iter().flat_map(|&number| (0..2 * number).map(move |at| (number, at))));
            let order = order(&Vec::from_iter(shuffled.iter().map(|&number| layer(number))), &[0, 1, 2, 3, 4].map(layer)).unwrap();
            let row = values(&shuffled);
            prop_assert_eq!(Vec::from_iter(order.iter().map(|&place| row[place])), values(&[0, 1, 2, 3, 4]));
        }
    }
}
