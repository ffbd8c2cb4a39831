//! PostgreSQL's templates for dates, such as `YYYY-MM`, as the `%Y-%m` that DataFusion takes.

/// The longer of two that begin alike stands first.
const FIELDS: [(&str, &str); 21] = [
    ("YYYY", "Y"),
    ("YY", "y"),
    ("IYYY", "G"),
    ("IW", "V"),
    ("Month", "B"),
    ("Mon", "b"),
    ("MM", "m"),
    ("Day", "A"),
    ("Dy", "a"),
    ("DDD", "j"),
    ("DD", "d"),
    ("HH24", "H"),
    ("HH12", "I"),
    ("HH", "I"),
    ("MI", "M"),
    ("SS", "S"),
    ("MS", "3f"),
    ("US", "6f"),
    ("AM", "p"),
    ("PM", "p"),
    ("Q", "q"),
];

/// One with a `%` is taken to be DataFusion's already.
pub fn translated(mut template: &str) -> Option<String> {
    let mut out = String::new();
    while let Some(c) = template.chars().next() {
        let (padding, rest) = template.strip_prefix("FM").map_or(("", template), |rest| ("-", rest));
        let begins =
            |field: &&(&str, &str)| rest.get(..field.0.len()).is_some_and(|start| start.eq_ignore_ascii_case(field.0));
        template = match (c, FIELDS.iter().find(begins)) {
            ('%', _) => return None,
            ('"', _) => {
                let (text, rest) = template[1..].split_once('"')?;
                out.push_str(text);
                rest
            }
            (_, Some((name, code))) => {
                out.extend(["%", if "BbAap".contains(code) { "" } else { padding }, code]);
                &rest[name.len()..]
            }
            _ => {
                out.push(c);
                &template[c.len_utf8()..]
            }
        };
    }
    Some(out)
}

/// DataFusion reads no time that lacks a field. Gives the template with those that it lacks, and the text for them.
pub fn completed(mut template: String) -> (String, String) {
    let (codes, mut missing) = (template.replace("%-", "%"), String::new());
    let has = |any: &str| any.chars().any(|code| codes.contains(&format!("%{code}")));
    let fields = [
        (!has("mbBjV"), " %m", " 1"),
        (!has("djV"), " %d", " 1"),
        (!has("HI"), " %H", " 0"),
        (!has("M"), " %M", " 0"),
        (has("I") && !has("p"), " %p", " AM"),
    ];
    for (_, code, value) in fields.into_iter().filter(|field| field.0) {
        template.push_str(code);
        missing.push_str(value);
    }
    (template, missing)
}
