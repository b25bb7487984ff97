//! Numbers for people to read.

/// Three significant figures, in the largest of `units` that the value reaches. Each is 1,000 of the one before.
fn scaled(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    let digits = format!("{value:.decimals$}");
    let digits = if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits };
    format!("{digits}{}", units[unit])
}

pub fn count(count: f64) -> String {
    scaled(count, &["", " k", " M", " G"])
}

pub fn bytes(bytes: f64) -> String {
    scaled(bytes, &[" B", " kB", " MB", " GB"])
}

pub fn microseconds(time: f64) -> String {
    scaled(time * 1e3, &[" ns", " µs", " ms", " s"])
}

pub fn percent(share: f64) -> String {
    scaled(share * 100.0, &["%"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_figures_and_a_unit() {
        assert_eq!([0.0, 100.0, 999.6, 12_345.0, 2.5e6].map(count), ["0", "100", "1 k", "12.3 k", "2.5 M"]);
        assert_eq!([0.004_21, 10.0, 3e9].map(microseconds), ["4.21 ns", "10 µs", "3000 s"]);
    }
}
