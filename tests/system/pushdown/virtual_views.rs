//! Random virtual views that nest tables, each with the shape of what it builds.

use super::expressions::Draw;
use super::shape::{self, Document, Field, Shape};
use super::values::Type;
use crate::property::Dice;

impl Draw {
    /// The definition, and the document that it stands for.
    pub fn virtual_view(&mut self, name: &str, tables: &[Document]) -> (String, Document) {
        let depth = self.pick(&[1, 1, 2]);
        let loops = 0..self.pick(&[1, 1, 1, 2]);
        let (loops, children): (Vec<_>, _) = loops.map(|_| self.nested_loop(tables, &[], depth)).unzip();
        (format!("<top>{{ {} }}</top>", loops.join(", ")), Document { uri: name.into(), root: "top", children })
    }

    /// A loop that is joined to the fields `outer`, with `depth` more levels inside it.
    fn nested_loop(&mut self, tables: &[Document], outer: &[Field], depth: u32) -> (String, Shape) {
        let (table, row) = (self.pick(tables), format!("$r{depth}"));
        let mut columns = shape::of(&row, &table.children[0].fields);
        let mut clauses = format!("for {row} in {}", table.rows());
        let mut tests = Vec::new();
        if !outer.is_empty() && self.chance(96) {
            match self.chance(30) {
                true => clauses += &format!("[{}]", self.link(&table.children[0].fields, outer)),
                false => tests.push(self.link(&columns, outer)),
            }
        }
        if self.chance(20) {
            let (second, row) = (self.pick(tables), format!("$s{depth}"));
            let more = shape::of(&row, &second.children[0].fields);
            clauses += &format!(", {row} in {}", second.rows());
            tests.push(self.link(&columns, &more));
            columns.extend(more);
        }
        if self.chance(20) {
            let column = self.rng.usize(..columns.len());
            let variable = format!("$let{depth}.{}", column_name(&columns[column]));
            clauses += &format!(" let {variable} := {}", columns[column].path);
            columns[column].path = variable;
        }
        if self.chance(25) {
            tests.push(self.condition(&columns, 1));
        }
        if !tests.is_empty() {
            clauses += &format!(" where {}", tests.join(" and "));
        }
        if self.chance(20) {
            clauses += &format!(" {}", self.order_by(&columns));
        }
        let (element, shape) = match self.rng.u32(..10) {
            0 if depth == 0 => (row, table.children[0].clone()),
            _ => self.element(tables, &table, &row, &columns, depth),
        };
        (format!("\n{}({clauses} return {element})", "  ".repeat(3 - depth as usize)), shape)
    }

    fn element(
        &mut self,
        tables: &[Document],
        table: &Document,
        row: &str,
        columns: &[Field],
        depth: u32,
    ) -> (String, Shape) {
        let mut shape = Shape::new(table.root, Vec::new());
        // Each name is used once, so that a field is single. The first column stays first, as it is often the key.
        let mut unused = columns.to_vec();
        self.rng.shuffle(&mut unused[1..]);
        let mut names = std::collections::BTreeSet::new();
        unused.retain(|column| names.insert(column_name(column).to_string()));
        let mut unused = unused.into_iter();

        let mut attributes = String::new();
        for column in unused.by_ref().take(self.pick(&[0, 1, 1, 2])) {
            let name = column_name(&column);
            attributes += &format!(" {name}=\"{{{}}}\"", column.path);
            shape.fields.push(Field { has_blanks: column.is_optional, ..Field::new(&format!("@{name}"), column.of) });
        }
        let mut content = Vec::new();
        for column in unused.take(self.rng.usize(1..5)) {
            let (piece, field) = self.piece(&column, columns);
            content.push(piece);
            shape.fields.push(field);
        }
        if self.chance(10) {
            content.push(format!("{{{row}}}"));
            shape.children.push(table.children[0].clone());
        }
        if self.chance(20) {
            let other = self.pick(tables);
            let fields = &other.children[0].fields;
            let rows = format!("{}[{}]", other.rows(), self.link(fields, columns));
            let total = self.aggregate(&rows, fields);
            let of = if total.starts_with("count") || total.starts_with("sum") { Type::Double } else { Type::Text };
            content.push(format!("<total>{{{total}}}</total>"));
            shape.fields.push(Field { has_blanks: !total.starts_with("count"), ..Field::new("total", of) });
        }
        for _ in 0..if depth == 0 { 0 } else { self.pick(&[1, 1, 1, 2]) } {
            let (inner, child) = self.nested_loop(tables, columns, depth - 1);
            content.push(format!("{{{inner}}}"));
            shape.children.push(child);
        }
        self.rng.shuffle(&mut content);
        (format!("<{0}{attributes}>{1}</{0}>", shape.name, content.concat()), shape)
    }

    /// Content made from a column, and the field that it becomes.
    fn piece(&mut self, column: &Field, columns: &[Field]) -> (String, Field) {
        let (path, name, other) = (&column.path, column_name(column), self.pick(columns).path);
        let copy = Field::new(name, column.of);
        let wrapped = Field { has_blanks: column.is_optional, ..copy.clone() };
        let computed = Field { has_blanks: true, ..copy.clone() };
        match self.rng.u32(..18) {
            0 | 1 => (format!("<{name}>{{{path}/text()}}</{name}>"), wrapped),
            2 => (format!("<{name}>{{{}({path})}}</{name}>", self.pick(&["string", "data"])), wrapped),
            3 => (format!("<{name}>{{{path}/text()}}{}{{{other}/text()}}</{name}>", self.pick(&["", "-"])), computed),
            4 => (format!("<{name}>{{concat({path}, '{}', {other})}}</{name}>", self.pick(&["", " "])), computed),
            5 | 6 => (
                format!("{}{{{path}/text()}}", self.pick(&["", "", "a"])),
                Field { repeats: true, has_blanks: true, ..Field::new("text()", column.of) },
            ),
            7 => (format!("<box>{{{path}}}</box>"), copy.behind("box/")),
            8 => (format!("{{if ({}) then {path} else ()}}", self.condition(columns, 0)), copy),
            9 => (format!("{{if ({path}) then {path} else <{name}>none</{name}>}}"), computed),
            _ => (format!("{{{path}}}"), copy),
        }
    }
}

/// Of `$r1/price` or `$let1.price`.
fn column_name(column: &Field) -> &str {
    column.path.rsplit(['/', '.']).next().unwrap()
}
