//! The update of Lloyd's algorithm, on real or on whole numbers. Each caller has its own search for the nearest point.

use std::ops::{AddAssign, Div};

/// Moves each of `points` to the mean of the samples that are nearest to it. One that has none stays.
pub fn recentre<'a, T>(points: &mut [Vec<T>], nearest: impl IntoIterator<Item = (usize, &'a [T])>)
where
    T: Copy + From<i32> + AddAssign + Div<Output = T> + 'a,
{
    let mut sums = Vec::from_iter(
        points
            .iter()
            .map(|point| (vec![T::from(0); point.len()], 0)),
    );
    for (index, sample) in nearest {
        let (sum, count) = &mut sums[index];
        sum.iter_mut()
            .zip(sample)
            .for_each(|(sum, &value)| *sum += value);
        *count += 1;
    }
    for (point, (sum, count)) in points.iter_mut().zip(sums) {
        if count > 0 {
            *point = Vec::from_iter(sum.into_iter().map(|sum| sum / T::from(count)));
        }
    }
}
