//! What a query may ask of a document, be it a table, a file or a virtual view.

use super::values::Type;

/// A value that can be reached from an element.
#[derive(Clone)]
pub struct Field {
    pub path: String,
    pub of: Type,
    pub is_optional: bool,
    /// Whether there can be several, which functions and sort keys refuse.
    pub repeats: bool,
    /// Whether it can be empty text in place of a NULL, which casts refuse.
    pub has_blanks: bool,
}

impl Field {
    pub fn new(path: &str, of: Type) -> Field {
        Field { path: path.into(), of, is_optional: true, repeats: false, has_blanks: false }
    }

    /// The same value, seen from somewhere that `prefix` leads here from.
    pub fn behind(&self, prefix: &str) -> Field {
        Field { path: format!("{prefix}{}", self.path), ..self.clone() }
    }
}

#[derive(Clone)]
pub struct Shape {
    pub name: &'static str,
    pub fields: Vec<Field>,
    pub children: Vec<Shape>,
}

impl Shape {
    pub fn new(name: &'static str, fields: Vec<Field>) -> Shape {
        Shape { name, fields, children: Vec::new() }
    }

    /// Its own fields and those of its descendants.
    pub fn fields_below(&self) -> Vec<Field> {
        let of_child = |child: &Shape| {
            let prefix = format!("{}/", child.name);
            child.fields_below().into_iter().map(move |field| Field { repeats: true, ..field.behind(&prefix) })
        };
        self.fields.iter().cloned().chain(self.children.iter().flat_map(of_child)).collect()
    }
}

#[derive(Clone)]
pub struct Document {
    pub uri: String,
    pub root: &'static str,
    pub children: Vec<Shape>,
}

impl Document {
    /// The path to all elements of its first shape: a table's rows.
    pub fn rows(&self) -> String {
        format!("doc('{}')/{}/{}", self.uri, self.root, self.children[0].name)
    }
}

/// The fields as a variable reaches them.
pub fn of(variable: &str, fields: &[Field]) -> Vec<Field> {
    fields.iter().map(|field| field.behind(&format!("{variable}/"))).collect()
}
