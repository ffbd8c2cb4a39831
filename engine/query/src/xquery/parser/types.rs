//! Sequence types and kind tests.

use xweir_xml::{Kind, chars};

use super::Parser;
use crate::Result;
use crate::xquery::ast::{ItemType, KindTest, Occurrence, QName, SequenceType, SingleType, Text};

impl Parser<'_> {
    pub(in crate::xquery) fn sequence_type(&mut self) -> Result<SequenceType> {
        let start = self.token_start();
        let items = if self.eat_pair("empty-sequence", "(") {
            self.expect(")")?;
            None
        } else {
            Some((self.item_type()?, self.occurrence()))
        };
        Ok(SequenceType { items, span: self.span_from(start) })
    }

    /// Greedy, as the grammar demands: after a type, `+` and `*` are never operators.
    fn occurrence(&mut self) -> Occurrence {
        let occurrence = match self.peek() {
            "?" => Occurrence::ZeroOrOne,
            "*" => Occurrence::ZeroOrMore,
            "+" => Occurrence::OneOrMore,
            _ => return Occurrence::One,
        };
        self.bump();
        occurrence
    }

    pub(super) fn single_type(&mut self) -> Result<SingleType> {
        Ok(SingleType { name: self.eqname()?, optional: self.eat("?") })
    }

    pub(super) fn item_type(&mut self) -> Result<ItemType> {
        self.nested(|parser| match (parser.peek(), parser.peek_second()) {
            ("%", _) | ("function", "(") => parser.function_test(),
            ("(", _) => parser.parenthesized(Self::item_type),
            ("item", "(") => parser.type_arguments(|_| Ok(ItemType::Item)),
            ("map", "(") => parser.type_arguments(|parser| parser.unless_star(Self::map_entry_type)).map(ItemType::Map),
            ("array", "(") => {
                let member = parser.type_arguments(|parser| parser.unless_star(Self::sequence_type))?;
                Ok(ItemType::Array(member.map(Box::new)))
            }
            _ if parser.at_kind_test() => Ok(ItemType::Node(parser.kind_test()?.into())),
            (_, "(") => Err(parser.expected("a type such as `item()`, `node()` or `xs:string`")),
            _ if parser.at_name() => parser.eqname().map(ItemType::Atomic),
            _ => Err(parser.expected("a type")),
        })
    }

    fn parenthesized<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let inside = rule(self)?;
        self.expect(")")?;
        Ok(inside)
    }

    /// Reads the keyword at the cursor, and then `rule` in parentheses.
    fn type_arguments<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.bump();
        self.parenthesized(rule)
    }

    fn unless_star<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat("*") { Ok(None) } else { rule(self).map(Some) }
    }

    fn map_entry_type(&mut self) -> Result<Box<(QName, SequenceType)>> {
        let key = self.eqname()?;
        self.expect(",")?;
        Ok(Box::new((key, self.sequence_type()?)))
    }

    fn function_test(&mut self) -> Result<ItemType> {
        let annotations = self.annotations()?;
        self.expect("function")?;
        if self.eat_pair("(", "*") {
            self.expect(")")?;
            return Ok(ItemType::Function { annotations, signature: None });
        }
        let parameters = self.list("(", ")", Self::sequence_type)?;
        self.expect("as")?;
        Ok(ItemType::Function { annotations, signature: Some(Box::new((parameters, self.sequence_type()?))) })
    }

    pub(super) fn at_kind_test(&mut self) -> bool {
        let keyword = self.peek();
        let names_kind = matches!(keyword, "node" | "namespace-node" | "schema-element" | "schema-attribute")
            || Kind::ALL.iter().any(|kind| kind.keyword() == keyword);
        names_kind && self.peek_second() == "("
    }

    pub(super) fn kind_test(&mut self) -> Result<KindTest> {
        let rule: fn(&mut Self) -> Result<KindTest> = match self.peek() {
            "node" => |_| Ok(KindTest::Node),
            "text" => |_| Ok(KindTest::Text),
            "comment" => |_| Ok(KindTest::Comment),
            "namespace-node" => |_| Ok(KindTest::NamespaceNode),
            "document-node" => Self::document_test,
            "element" => Self::element_test,
            "attribute" => {
                |parser| parser.name_and_type().map(|(name, type_name)| KindTest::Attribute { name, type_name })
            }
            "schema-element" => |parser| parser.eqname().map(KindTest::SchemaElement),
            "schema-attribute" => |parser| parser.eqname().map(KindTest::SchemaAttribute),
            "processing-instruction" => |parser| parser.target_test().map(KindTest::ProcessingInstruction),
            _ => return Err(self.expected("a kind test")),
        };
        self.type_arguments(rule)
    }

    fn document_test(&mut self) -> Result<KindTest> {
        match self.peek() {
            ")" => Ok(KindTest::Document(None)),
            "element" | "schema-element" => Ok(KindTest::Document(Some(self.kind_test()?.into()))),
            _ => Err(self.expected("`element`, `schema-element` or `)`")),
        }
    }

    fn element_test(&mut self) -> Result<KindTest> {
        let (name, type_name) = self.name_and_type()?;
        let nillable = type_name.is_some() && self.eat("?");
        Ok(KindTest::Element { name, type_name, nillable })
    }

    fn name_and_type(&mut self) -> Result<(Option<QName>, Option<QName>)> {
        if self.peek() == ")" {
            return Ok((None, None));
        }
        Ok((self.unless_star(Self::eqname)?, self.after(",", Self::eqname)?))
    }

    fn target_test(&mut self) -> Result<Option<Text>> {
        if self.at_string() {
            let Text { value, span } = self.string()?;
            return Ok(Some(Text { value: chars::collapse(&value), span }));
        }
        self.at_name().then(|| self.ncname()).transpose()
    }
}
