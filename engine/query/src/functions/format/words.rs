//! Numbers in English words.

const UNITS: [&str; 20] = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
];
const TENS: [&str; 8] = ["twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"];
/// With their powers of ten.
const SCALES: [(u32, &str); 7] = [
    (18, "quintillion"),
    (15, "quadrillion"),
    (12, "trillion"),
    (9, "billion"),
    (6, "million"),
    (3, "thousand"),
    (2, "hundred"),
];
const ORDINAL_ENDINGS: [(&str, &str); 8] = [
    ("one", "first"),
    ("two", "second"),
    ("three", "third"),
    ("five", "fifth"),
    ("eight", "eighth"),
    ("nine", "ninth"),
    ("twelve", "twelfth"),
    ("y", "ieth"),
];

#[derive(Clone, Copy)]
pub enum Case {
    Lower,
    Upper,
    Title,
}

impl Case {
    pub fn apply(self, text: &str) -> String {
        match self {
            Case::Lower => text.to_ascii_lowercase(),
            Case::Upper => text.to_ascii_uppercase(),
            Case::Title => {
                let capitalize = |word: &str| match word.split_at_checked(1) {
                    Some((first, rest)) if word != "and " => first.to_ascii_uppercase() + rest,
                    _ => word.into(),
                };
                text.split_inclusive([' ', '-']).map(capitalize).collect()
            }
        }
    }
}

pub fn cardinal(value: u64) -> String {
    let Some((scale, name)) =
        SCALES.iter().map(|&(power, name)| (10u64.pow(power), name)).find(|&(scale, _)| value >= scale)
    else {
        return match value as usize {
            small @ ..20 => UNITS[small].into(),
            round if round % 10 == 0 => TENS[round / 10 - 2].into(),
            other => format!("{}-{}", TENS[other / 10 - 2], UNITS[other % 10]),
        };
    };
    let head = cardinal(value / scale);
    match value % scale {
        0 => format!("{head} {name}"),
        rest @ ..100 => format!("{head} {name} and {}", cardinal(rest)),
        rest => format!("{head} {name} {}", cardinal(rest)),
    }
}

pub fn ordinal(value: u64) -> String {
    let words = cardinal(value);
    let irregular = ORDINAL_ENDINGS.iter().find_map(|&(from, to)| Some([words.strip_suffix(from)?, to].concat()));
    irregular.unwrap_or(words + "th")
}

/// What follows the digits of an ordinal.
pub fn ordinal_suffix(value: u64) -> &'static str {
    match (value % 100, value % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    }
}
