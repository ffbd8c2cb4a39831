//! An `XMLTABLE` for the main repeating element of a source's files.

use std::collections::BTreeMap;

use xweir_proto::v1::PathInfo;
use xweir_query::string_literal;

const MOST_COLUMNS: usize = 24;
/// How far below the row's element a column may lie.
const MOST_DEPTH: u32 = 3;
/// Those that would not do as a column's name without quotes.
const RESERVED: &str = "all and any array as asc between both by case cast check collate column constraint create cross \
    current_date current_role current_schema current_time current_timestamp current_user default desc distinct do else \
    end except exists false fetch for foreign from full grant group having in inner intersect interval into is join \
    lateral leading left like limit natural not null offset on only or order outer position primary references right \
    select session_user some table then to top trailing trim true union unique user using values when where window with";

/// The paths of a source, each after its parent, with a prefix for each namespace.
pub struct Paths<'a> {
    pub all: &'a [PathInfo],
    /// By URI.
    pub prefixes: BTreeMap<&'a str, String>,
}

impl<'a> Paths<'a> {
    pub fn new(all: &'a [PathInfo]) -> Paths<'a> {
        let mut prefixes = BTreeMap::new();
        for path in all.iter().filter(|path| !path.namespace.is_empty()) {
            // The others of XQuery's own prefixes may be taken over.
            let wanted = if ["", "fn", "xs", "xweir"].contains(&&*path.prefix) { "n" } else { &path.prefix };
            let mut choices = [wanted.to_string()].into_iter().chain((2..).map(|number| format!("{wanted}{number}")));
            let free = choices.find(|choice| prefixes.values().all(|taken| taken != choice));
            prefixes.entry(&*path.namespace).or_insert(free.unwrap_or_default());
        }
        Paths { all, prefixes }
    }

    fn step(&self, path: &PathInfo) -> String {
        let prefix = self.prefixes.get(&*path.namespace).map(|prefix| format!("{prefix}:"));
        format!("{}{}{}", if path.is_attribute { "@" } else { "" }, prefix.unwrap_or_default(), path.local_name)
    }

    /// From the root, or from below `depth`, down to the path at `at`.
    fn lineage(&self, at: usize, depth: u32) -> Vec<&'a PathInfo> {
        let at_depth = |depth| self.all[..=at].iter().rfind(|path| path.depth == depth);
        (depth + 1..=self.all[at].depth).filter_map(at_depth).collect()
    }

    pub fn spelled(&self, at: usize) -> String {
        self.lineage(at, 0).into_iter().map(|path| format!("/{}", self.step(path))).collect()
    }

    /// The paths with values that lie at `row` or near below it.
    fn fields(&self, row: usize) -> impl Iterator<Item = usize> {
        let depth = self.all[row].depth;
        let below = (row + 1..self.all.len()).take_while(move |&at| self.all[at].depth > depth);
        below
            .chain([row])
            .filter(move |&at| !self.all[at].samples.is_empty() && self.all[at].depth <= depth + MOST_DEPTH)
    }

    /// Whether a row has the field at most once.
    fn is_single(&self, row: usize, field: usize) -> bool {
        self.lineage(field, self.all[row].depth).iter().all(|path| path.most_per_parent <= 1)
    }

    /// The highest repeating element that has several fields and is no mere wrapper; of those, the one with most values.
    fn row(&self) -> Option<usize> {
        let elements =
            || (0..self.all.len()).filter(|&at| !self.all[at].is_attribute && self.fields(at).next().is_some());
        let values = |at: usize| {
            self.fields(at).filter(|&field| self.is_single(at, field)).map(|field| self.all[field].count).sum::<u64>()
        };
        let repeats = |at: &usize| self.all[*at].most_per_parent > 1;
        let is_record = |at: &usize| self.fields(*at).filter(|&field| self.is_single(*at, field)).count() > 1;
        let files = self.all.iter().filter(|path| path.depth == 1).map(|path| path.count).sum::<u64>();
        // Where each file is one record, what repeats in it is only a detail.
        let is_file_a_record = |at: &usize| self.all[*at].depth == 1 && files > 1 && self.all[*at].count * 2 > files;
        let candidates: Vec<usize> =
            elements().filter(|at| repeats(at) || is_file_a_record(at)).filter(is_record).collect();
        let most = candidates.iter().map(|&at| values(at)).max().unwrap_or(0);
        let main = candidates
            .into_iter()
            .filter(|&at| values(at) * 8 >= most)
            .max_by_key(|&at| (std::cmp::Reverse(self.all[at].depth), values(at)));
        main.or_else(|| elements().max_by_key(|at| (repeats(at), values(*at))))
    }

    pub fn xmltable(&self, source: &str) -> Option<String> {
        let (row, quoted) = (self.row()?, |text: &str| format!("'{}'", text.replace('\'', "''")));
        let mut fields: Vec<usize> = self.fields(row).collect();
        fields.sort_by_key(|&field| {
            (!self.is_single(row, field), self.all[field].depth - u32::from(self.all[field].is_attribute))
        });
        fields.truncate(MOST_COLUMNS);
        fields.sort();
        let (mut names, mut columns) = (Vec::new(), Vec::new());
        for field in fields {
            let lineage = self.lineage(field, self.all[row].depth);
            let steps: Vec<String> = lineage
                .iter()
                .map(|path| self.step(path) + if path.most_per_parent > 1 { "[1]" } else { "" })
                .collect();
            let words = if lineage.is_empty() { vec![&self.all[row]] } else { lineage };
            names.push(column_name(&words, &names));
            let path = if steps.is_empty() { ".".into() } else { steps.join("/") };
            columns.push(format!(
                "    {} {} PATH {}",
                names[names.len() - 1],
                self.all[field].sql_type.to_uppercase(),
                quoted(&path)
            ));
        }
        let declared = self.prefixes.iter().filter(|(_, prefix)| *prefix != "xml");
        let declared: Vec<String> = declared.map(|(uri, prefix)| format!("{} AS \"{prefix}\"", quoted(uri))).collect();
        let namespaces =
            if declared.is_empty() { String::new() } else { format!("  XMLNAMESPACES({}),\n", declared.join(", ")) };
        let rows = quoted(&format!("collection({}){}", string_literal(source), self.spelled(row)));
        Some(format!("SELECT * FROM XMLTABLE(\n{namespaces}  {rows}\n  COLUMNS\n{}\n);", columns.join(",\n")))
    }
}

/// One that needs no quotes, and is not taken.
fn column_name(steps: &[&PathInfo], taken: &[String]) -> String {
    let words: Vec<String> =
        steps.iter().map(|path| path.local_name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "_")).collect();
    let name = words.join("_");
    let name = if RESERVED.split_whitespace().any(|word| word == name) { name + "_" } else { name };
    let mut choices = [name.clone()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
    choices.find(|choice| !taken.contains(choice)).unwrap_or_default()
}
