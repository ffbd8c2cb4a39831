//! Naming the nearest known name beside an unknown one.

/// A clause such as "; the nearest is `shop`" to end a message with. It is empty if nothing is known.
pub fn nearest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    let unknown: String = unknown.to_lowercase().chars().take(200).collect();
    let rank = |name: S| (strsim::osa_distance(&unknown, &name.as_ref().to_lowercase()), name.as_ref().to_string());
    known.into_iter().map(rank).min().map(|(_, name)| format!("; the nearest is `{name}`")).unwrap_or_default()
}
