//! A table of MSE over the floor as SVG, coloured from "at the floor" to "useless".

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::plot::{FONT, render};
use crate::Result;
use crate::printable::printable;

const CELL: (i32, i32) = (62, 20);
const TOP: i32 = 84;
const KEY_HEIGHT: i32 = 34;
const LOST: RGBColor = RGBColor(200, 200, 200);
/// The highest ratio in each class, and its colour.
const CLASSES: [(f64, RGBColor); 4] = [
    (1.5, RGBColor(146, 197, 222)),
    (3.0, RGBColor(209, 229, 240)),
    (10.0, RGBColor(253, 219, 199)),
    (f64::INFINITY, RGBColor(239, 138, 98)),
];

pub struct HeatMap {
    pub title: String,
    pub column_title: String,
    pub columns: Vec<String>,
    /// Each row's group, label and ratios. NaN where no round had an answer.
    pub rows: Vec<(String, String, Vec<f64>)>,
}

impl HeatMap {
    pub fn to_svg(&self) -> Result<String> {
        let widest = |text: fn(&(String, String, Vec<f64>)) -> &String| {
            7 * self
                .rows
                .iter()
                .map(|row| text(row).chars().count() as i32)
                .max()
                .unwrap_or(0)
        };
        let label_left = 30 + widest(|row| &row.0);
        let groups = self.rows.chunk_by(|a, b| a.0 == b.0);
        let left = label_left + widest(|row| &row.1) + 10;
        let size = (
            (left + CELL.0 * self.columns.len() as i32 + 12).max(620),
            TOP + CELL.1 * self.rows.len() as i32 + 8 * groups.clone().count() as i32 + KEY_HEIGHT,
        );
        render((size.0 as u32, size.1 as u32), |canvas| {
            let centred = TextStyle::from((FONT, 14)).pos(Pos::new(HPos::Center, VPos::Center));
            canvas.draw(&Text::new(printable(&self.title), (12, 10), (FONT, 18)))?;
            canvas.draw(&Text::new(
                printable(&self.column_title),
                (left + CELL.0 * self.columns.len() as i32 / 2, TOP - 32),
                &centred,
            ))?;
            for (column, name) in (0..).zip(&self.columns) {
                canvas.draw(&Text::new(
                    printable(name),
                    (left + CELL.0 * column + CELL.0 / 2, TOP - 12),
                    &centred,
                ))?;
            }
            let mut top = TOP;
            for group in groups {
                canvas.draw(&Text::new(
                    printable(&group[0].0),
                    (12, top + 4),
                    (FONT, 15),
                ))?;
                for (_, label, ratios) in group {
                    canvas.draw(&Text::new(
                        printable(label),
                        (label_left, top + 4),
                        (FONT, 14),
                    ))?;
                    for (column, &ratio) in (0..).zip(ratios) {
                        let colour = CLASSES
                            .iter()
                            .find(|class| ratio <= class.0)
                            .map_or(LOST, |class| class.1);
                        let text = if ratio.is_nan() {
                            "lost".into()
                        } else if ratio >= 1e4 {
                            format!("{ratio:.0e}")
                        } else {
                            format!("{ratio:.*}", usize::from(ratio < 10.0))
                        };
                        let x = left + CELL.0 * column;
                        canvas.draw(&Rectangle::new(
                            [(x, top), (x + CELL.0 - 1, top + CELL.1 - 1)],
                            colour.filled(),
                        ))?;
                        canvas.draw(&Text::new(
                            text,
                            (x + CELL.0 / 2, top + CELL.1 / 2),
                            &centred,
                        ))?;
                    }
                    top += CELL.1;
                }
                top += 8;
            }
            canvas.draw(&Text::new("MSE over the floor", (12, top + 8), (FONT, 14)))?;
            let names = CLASSES.map(|(highest, _)| match highest.is_finite() {
                true => format!("up to {highest}"),
                false => "more".into(),
            });
            let key = names.into_iter().zip(CLASSES.map(|class| class.1));
            for (x, (name, colour)) in (140..)
                .step_by(90)
                .zip(key.chain([("no answer".into(), LOST)]))
            {
                canvas.draw(&Rectangle::new(
                    [(x, top + 4), (x + 86, top + 3 + CELL.1)],
                    colour.filled(),
                ))?;
                canvas.draw(&Text::new(name, (x + 43, top + 4 + CELL.1 / 2), &centred))?;
            }
            Ok(())
        })
    }
}
