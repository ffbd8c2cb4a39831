//! The lists of a statement.

/// A `SELECT` list or an `ORDER BY` list, with nothing in it twice.
#[derive(Default)]
pub struct List(pub Vec<String>);

impl List {
    /// Returns its place in the list.
    pub fn add(&mut self, sql: String) -> usize {
        self.0.iter().position(|known| *known == sql).unwrap_or_else(|| {
            self.0.push(sql);
            self.0.len() - 1
        })
    }

    pub fn select(&self) -> String {
        format!("SELECT {}", if self.0.is_empty() { "1".into() } else { self.0.join(", ") })
    }

    /// With a space before it, or nothing.
    pub fn clause(&self, keywords: &str) -> String {
        if self.0.is_empty() { String::new() } else { format!(" {keywords} {}", self.0.join(", ")) }
    }
}
