//! Makes several devices' files meet: columns and layers by their names, and rows by their rounds.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use super::labels::Field;
use super::options::{Parsed, ValueOptions, listed, way_out};
use super::read::Table;
use super::rounds::match_rounds;
use crate::{Error, Result};

/// A table for each of `paths`. Every row has its values in the order of the first file that names them.
pub fn read_all(
    paths: &[impl AsRef<Path>],
    options: &ValueOptions,
    by_position: bool,
) -> Result<Vec<Table>> {
    let mut tables: Vec<Table> = Vec::new();
    for path in paths {
        let mut table = Table::read(path.as_ref(), options)?;
        for own in &mut table.labels.keys {
            let mut earlier = tables.iter().flat_map(|table| &table.labels.keys);
            if let Some(same) = earlier.find(|other| other.keys == own.keys) {
                // Equal keys share their memory.
                own.keys = same.keys.clone();
            }
        }
        tables.push(table);
    }
    if !by_position {
        match_arrays(&tables)?;
        match_fields(&mut tables)?;
        match_rounds(&mut tables)?;
    }
    Ok(tables)
}

fn mismatch(table: &Path, first: &Path, difference: &str) -> Error {
    Error::setting(format!(
        "{} does not match {}: {difference}; {}",
        table.display(),
        first.display(),
        way_out()
    ))
}

fn match_arrays(tables: &[Table]) -> Result<()> {
    let mut named = tables
        .iter()
        .filter_map(|table| Some((&table.path, table.labels.array.as_ref()?)));
    let Some((first, wanted)) = named.next() else {
        return Ok(());
    };
    named
        .find(|(_, name)| *name != wanted)
        .map_or(Ok(()), |(path, name)| {
            Err(mismatch(
                path,
                first,
                &format!("its array is {name:.60} and not {wanted:.60}"),
            ))
        })
}

fn match_fields(tables: &mut [Table]) -> Result<()> {
    let Some(first) = tables.iter().find(|table| !table.labels.fields.is_empty()) else {
        return Ok(());
    };
    let wanted = first.labels.fields.clone();
    let is_comment = first.labels.is_comment;
    let first = first.path.clone();
    for table in tables {
        let [name, first_name] = [&table.path, &first].map(|path| path.display());
        if table.labels.fields.is_empty() {
            tracing::warn!(
                "{name} does not name its values, so they are taken to be in the order of {first_name}"
            );
        } else if table.labels.fields != wanted {
            match order(&table.labels.fields, &wanted) {
                Ok(order) => table.order = Some(order),
                Err(_) if is_comment || table.labels.is_comment => {
                    tracing::warn!(
                        "the comment above {name} or {first_name} does not give the other's names, so their columns meet by their order"
                    );
                }
                Err(difference) => return Err(mismatch(&table.path, &first, &difference)),
            }
        }
    }
    Ok(())
}

/// For each value of the `wanted` fields, its place among `own`. Fields of one name keep their order.
pub fn order(own: &[Field], wanted: &[Field]) -> Parsed<Vec<usize>> {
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
        for name in ["round", "Step", "global_step", "comm_round", "index", ""] {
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

    #[test]
    fn only_round_columns_that_both_files_have_decide() {
        for (first, other) in [
            (
                "epoch,step,x\n0,0,.1\n0,1,.2\n1,0,.3\n",
                "step,epoch,x\n0,0,.4\n1,0,.5\n0,1,.6\n",
            ),
            (
                "epoch,step,x\n0,0,.1\n0,1,.2\n1,0,.3\n",
                "step,epoch,x\n0,1,.6\n0,0,.4\n1,0,.5\n",
            ),
            (
                "round,step,x\n0,0,.1\n1,10,.2\n2,20,.3\n",
                "round,step,x\n0,0,.4\n1,20,.5\n2,40,.6\n",
            ),
            (
                "epoch,step,x\n0,0,.1\n0,1,.2\n1,2,.3\n",
                "step,x\n0,.4\n1,.5\n2,.6\n",
            ),
            (",x\n0,.1\n1,.2\n2,.3\n", "round,x\n1,.4\n2,.5\n3,.6\n"),
            ("# ann\n.1\n.2\n.3\n", "# bo\n.4\n.5\n.6\n"),
        ] {
            assert_eq!(second(first, other), [[0.4], [0.5], [0.6]], "{other}");
        }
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
