//! Makes the rows of several devices' files meet by their rounds.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::labels::{KeyColumn, KeyKind, Keys, NO_KEY};
use super::options::{check_size, listed, way_out};
use super::read::Table;
use crate::{Error, Result};

/// From one column, or from two such as an epoch and its step.
type Key = [f64; 2];
/// A key, and how many of the file's rows had it before.
type Occurrence = (Key, usize);

const KINDS: [KeyKind; 5] = [
    KeyKind::Round,
    KeyKind::Epoch,
    KeyKind::Iteration,
    KeyKind::Step,
    KeyKind::Index,
];

pub fn match_rounds(tables: &mut [Table]) -> Result<()> {
    let (mut keyed, bare): (Vec<&mut Table>, Vec<&mut Table>) = tables
        .iter_mut()
        .partition(|table| KINDS.iter().any(|&kind| table.labels.key(kind).is_some()));
    let kinds = deciding_kinds(&keyed);
    let is_alike = |kind: &KeyKind| {
        keyed
            .iter()
            .all(|table| column(table, *kind) == column(keyed[0], *kind))
    };
    if keyed.len() < 2 || kinds.iter().all(is_alike) {
        let all: Vec<&Table> = keyed.iter().chain(&bare).map(|table| &**table).collect();
        warn_of_positions(if kinds.is_empty() || !bare.is_empty() {
            &all
        } else {
            &[]
        });
        return Ok(());
    }
    for table in &keyed {
        let mut columns = kinds.iter().filter_map(|&kind| table.labels.key(kind));
        if let Some(row) = columns.find_map(|column| column.unkeyed_row) {
            let name = table.path.display();
            return Err(Error::setting(format!(
                "{name}: row {row} does not say which round it is, and the files' rounds differ; {}",
                way_out()
            )));
        }
    }

    let mut words = HashMap::new();
    let keys: Vec<Vec<Key>> = keyed
        .iter()
        .map(|table| keys(table, &kinds, &mut words))
        .collect();
    let maps = rows_of_rounds(&keys)?;
    let is_shared = |round: usize| maps.iter().filter(|map| map[round].is_some()).count() > 1;
    let is_apart = |map: &Vec<Option<u32>>| {
        !(0..map.len()).any(|round| map[round].is_some() && is_shared(round))
    };
    if let Some(apart) = maps.iter().position(is_apart) {
        let name = keyed[apart].path.display();
        // Slices of one pandas frame keep its index, which then says nothing of rounds.
        if kinds == [KeyKind::Index] {
            tracing::warn!(
                "{name} shares no label of its index with another file, so the files' rows meet by their order"
            );
            return Ok(());
        }
        let span = |keys: &[Key]| format!("{} to {}", keys[0][0], keys[keys.len() - 1][0]);
        let other = usize::from(apart == 0);
        return Err(Error::setting(format!(
            "{name} shares no round with another file: it has {}, and {} has {}; {}",
            span(&keys[apart]),
            keyed[other].path.display(),
            span(&keys[other]),
            way_out()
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

fn column(table: &Table, kind: KeyKind) -> Option<&Keys> {
    table.labels.key(kind).map(|own| &own.keys)
}

/// Of the kinds that all `tables` have: the first that tells every row apart, or else the first two together.
fn deciding_kinds(tables: &[&mut Table]) -> Vec<KeyKind> {
    let is_shared = |kind: &KeyKind| {
        !tables.is_empty() && tables.iter().all(|table| table.labels.key(*kind).is_some())
    };
    let shared: Vec<KeyKind> = KINDS.into_iter().filter(is_shared).collect();
    let is_unique = |kind: &&KeyKind| {
        let repeats = |table: &Table| {
            sorted(&keys(table, &[**kind], &mut HashMap::new()))
                .iter()
                .any(|row| row.0.1 > 0)
        };
        shared.len() == 1 || !tables.iter().any(|table| repeats(table))
    };
    match shared.iter().find(is_unique) {
        Some(&kind) => vec![kind],
        None => shared.iter().copied().take(2).collect(),
    }
}

/// For files whose rows meet by their order, though their labels may say otherwise.
fn warn_of_positions(tables: &[&Table]) {
    let Some(first) = tables.iter().find(|table| !table.labels.keys.is_empty()) else {
        return;
    };
    let is_sorted =
        |own: &KeyColumn| !matches!(&own.keys, Keys::Numbers(keys) if !keys.is_sorted());
    let differs = |table: &&&Table| match table.labels.keys.first() {
        Some(own) => own.keys != first.labels.keys[0].keys,
        None => !is_sorted(&first.labels.keys[0]),
    };
    if let Some(other) = tables.iter().find(differs) {
        tracing::warn!(
            "the rows of {} and {} meet by their order, though their index or time differs: a column called round in both would match them",
            first.path.display(),
            other.path.display()
        );
    }
}

/// Each row's. Words are numbered in the order in which the files bring them up.
fn keys(table: &Table, kinds: &[KeyKind], words: &mut HashMap<String, usize>) -> Vec<Key> {
    let mut keys = vec![[0.0; 2]; table.rounds()];
    for (part, column) in kinds
        .iter()
        .filter_map(|&kind| column(table, kind))
        .enumerate()
    {
        for (row, key) in keys.iter_mut().enumerate() {
            match column {
                Keys::Numbers(numbers) => key[part] = numbers[row],
                Keys::Words(own) if own[row].is_empty() => key[part] = NO_KEY,
                Keys::Words(own) => {
                    let next = words.len();
                    // The second part keeps a word from meeting a number.
                    *key = [
                        *words.entry(own[row].clone()).or_insert(next) as f64,
                        f64::INFINITY,
                    ];
                }
            }
        }
    }
    keys
}

/// For each file, its row in each round that any file has.
fn rows_of_rounds(keys: &[Vec<Key>]) -> Result<Vec<Vec<Option<u32>>>> {
    let mut rounds: Vec<Occurrence> = Vec::new();
    for own in keys {
        rounds.extend(sorted(own).into_iter().map(|(occurrence, _)| occurrence));
        rounds.sort_by(compare);
        rounds.dedup();
        check_size(rounds.len(), 0).map_err(|cause| Error::setting(format!("the run {cause}")))?;
    }
    let map = |own: &Vec<Key>| {
        let mut rows = sorted(own).into_iter().peekable();
        let row_of =
            |round: &Occurrence| rows.next_if(|own| own.0 == *round).map(|own| own.1 as u32);
        rounds.iter().map(row_of).collect()
    };
    Ok(keys.iter().map(map).collect())
}

fn compare(a: &Occurrence, b: &Occurrence) -> Ordering {
    let [major, minor] = [0, 1].map(|part| a.0[part].total_cmp(&b.0[part]));
    major.then(minor).then(a.1.cmp(&b.1))
}

/// Each row that has a key, in the keys' order.
fn sorted(keys: &[Key]) -> Vec<(Occurrence, usize)> {
    let keyed = keys.iter().enumerate().filter(|(_, key)| key[0] != NO_KEY);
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
