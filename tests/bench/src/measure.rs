//! How a time is taken.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;

#[derive(Args, Clone, Copy)]
pub struct Budget {
    /// The most runs of one query
    #[arg(long, value_name = "N", default_value_t = 40, global = true)]
    runs: usize,
    /// Start no further run of a query after this long
    #[arg(long, value_name = "N", default_value_t = 3, global = true)]
    seconds: u64,
}

impl Budget {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    /// The median of the later half of the runs, in milliseconds. The earlier half warms the engine.
    pub fn measure(self, mut run: impl FnMut() -> Result<Duration>) -> Result<f64> {
        let start = Instant::now();
        let mut times = vec![run()?];
        while times.len() < self.runs && start.elapsed().as_secs() < self.seconds {
            times.push(run()?);
        }
        Ok(later_median(times))
    }
}

/// In milliseconds.
pub fn later_median(mut times: Vec<Duration>) -> f64 {
    median(times.split_off(times.len() / 2).into_iter().map(milliseconds))
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn time<T>(work: impl FnOnce() -> Result<T>) -> Result<Duration> {
    let start = Instant::now();
    let _freed_off_the_clock = work()?;
    Ok(start.elapsed())
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

pub fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(f64::ln).sum::<f64>() / count).exp()
}

/// With about three significant digits.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}
