//! HdrHistogram's percentile distribution format.

use std::io::{self, Write};

use hdrhistogram::Histogram;

/// As HdrHistogram's own tools use.
const TICKS_PER_HALF_DISTANCE: u32 = 5;

/// Writes a histogram of nanoseconds as an `.hgrm` file in microseconds.
pub fn write_hgrm(out: &mut impl Write, nanos: &Histogram<u64>) -> io::Result<()> {
    writeln!(out, "       Value     Percentile TotalCount 1/(1-Percentile)\n")?;
    let mut total = 0;
    for step in nanos.iter_quantiles(TICKS_PER_HALF_DISTANCE) {
        total += step.count_since_last_iteration();
        let (value, quantile) =
            (step.value_iterated_to() as f64 / 1e3, step.quantile_iterated_to());
        write!(out, "{value:12.3} {quantile:2.12} {total:10}")?;
        if quantile < 1.0 {
            write!(out, " {:14.2}", 1.0 / (1.0 - quantile))?;
        }
        writeln!(out)?;
    }
    let (mean, deviation, max) =
        (nanos.mean() / 1e3, nanos.stdev() / 1e3, nanos.max() as f64 / 1e3);
    let buckets = usize::from(nanos.buckets());
    let sub_buckets = 2 * nanos.distinct_values() / (buckets + 1);
    writeln!(out, "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]")?;
    writeln!(out, "#[Max     = {max:12.3}, Total count    = {:12}]", nanos.len())?;
    writeln!(out, "#[Buckets = {buckets:12}, SubBuckets     = {sub_buckets:12}]")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_run_from_the_lowest_value_to_the_highest() {
        let mut nanos = Histogram::new_with_max(1_000_000, 3).unwrap();
        (1..=1000).for_each(|value| nanos.record(value).unwrap());
        let mut file = Vec::new();
        write_hgrm(&mut file, &nanos).unwrap();
        let text = String::from_utf8(file).unwrap();
        assert!(text.contains("       0.500 0.500000000000        500           2.00\n"), "{text}");
        assert!(text.contains("       1.000 1.000000000000       1000\n#[Mean"), "{text}");
        assert!(text.ends_with("SubBuckets     =         2048]\n"), "{text}");
    }
}
