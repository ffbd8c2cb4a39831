//! Direct constructors and string constructors, in which white space counts and `(:` is plain text.

use std::mem;

use xweir_xml::chars;

use super::cursor::never_closed;
use super::lexical::normalize_line_ends;
use super::{Parser, syntax_error};
use crate::xquery::ast::{Content, DirectAttribute, DirectElement, Expr, ExprKind, QName, TemplatePart, Text};
use crate::{Error, Result, Span};

impl<'a> Parser<'a> {
    pub(super) fn direct_constructor(&mut self) -> Result<Expr> {
        let start = self.at;
        let kind = if self.eat_raw("<!--") {
            self.direct_comment(self.span_from(start))?
        } else if self.eat_raw("<?") {
            self.direct_processing_instruction(self.span_from(start))?
        } else {
            ExprKind::DirectElement(self.direct_element()?.into())
        };
        Ok(self.finish(start, kind))
    }

    fn direct_comment(&mut self, opening: Span) -> Result<ExprKind> {
        let start = self.at;
        let content = self.take_until("-->", "comment", opening)?;
        // The first hyphen of `-->` is searched too, because the content may not end with one.
        if let Some(offset) = self.text[start..=start + content.len()].find("--") {
            return Err(syntax_error(
                "an XML comment cannot contain `--`",
                Span::new(start + offset, start + offset + 2),
            ));
        }
        Ok(ExprKind::DirectComment(normalize_line_ends(content)))
    }

    fn direct_processing_instruction(&mut self, opening: Span) -> Result<ExprKind> {
        let start = self.at;
        let target = Text { value: self.raw_ncname()?.to_owned(), span: self.span_from(start) };
        if target.value.eq_ignore_ascii_case("xml") {
            return Err(syntax_error("a processing instruction cannot be named `xml`", target.span));
        }
        if !self.eat_raw_space() && !self.rest().starts_with("?>") {
            return Err(self.expected("a space or `?>`"));
        }
        let content = normalize_line_ends(self.take_until("?>", "processing instruction", opening)?);
        Ok(ExprKind::DirectProcessingInstruction { target, content })
    }

    fn direct_element(&mut self) -> Result<DirectElement> {
        self.expect_raw("<")?;
        let name = self.raw_qname()?;
        let mut attributes = Vec::new();
        while self.eat_raw_space() && self.rest().starts_with(chars::is_name_start) {
            attributes.push(self.direct_attribute()?);
        }
        if self.eat_raw("/>") {
            return Ok(DirectElement { name, attributes, content: Vec::new() });
        }
        if !self.eat_raw(">") {
            return Err(self.expected("`>`, `/>` or a space and an attribute"));
        }
        let content = self.element_content(&name)?;
        self.end_tag(&name)?;
        Ok(DirectElement { name, attributes, content })
    }

    fn end_tag(&mut self, element: &QName) -> Result<()> {
        self.expect_raw("</")?;
        let name = self.raw_qname()?;
        self.eat_raw_space();
        self.expect_raw(">")?;
        let (opened, closed) = (self.spelling(element), self.spelling(&name));
        if opened != closed {
            return Err(Error::new("XQST0118", format!("expected `</{opened}>`, found `</{closed}>`")).at(name.span));
        }
        Ok(())
    }

    fn spelling(&self, name: &QName) -> &'a str {
        &self.text[name.span.start as usize..name.span.end as usize]
    }

    fn direct_attribute(&mut self) -> Result<DirectAttribute> {
        let name = self.raw_qname()?;
        self.eat_raw_space();
        self.expect_raw("=")?;
        self.eat_raw_space();
        Ok(DirectAttribute { name, value: self.attribute_value()? })
    }

    fn attribute_value(&mut self) -> Result<Vec<TemplatePart>> {
        if !self.rest().starts_with(['"', '\'']) {
            return Err(self.expected("a value in quotes"));
        }
        let opening = Span::new(self.at, self.at + 1);
        let quote = self.take(1);
        let mut template = Template::default();
        // A doubled quote stands for one.
        while !self.eat_raw(quote) || self.rest().starts_with(quote) {
            match self.rest().chars().next() {
                None => return Err(never_closed("attribute value", quote, opening)),
                Some('<') => return Err(self.error("write `<` as `&lt;` in an attribute value")),
                Some('{') if !self.rest().starts_with("{{") => template.enclose(self.enclosed()?),
                Some(c) if chars::is_space(c) => {
                    self.literal_char(c);
                    template.text.push(' ');
                }
                Some(c) => template.text.push(self.content_char(c)?),
            }
        }
        Ok(template.into_parts())
    }

    /// Reads up to the end tag.
    fn element_content(&mut self, element: &QName) -> Result<Vec<Content>> {
        let mut content = Vec::new();
        loop {
            content.extend(self.element_text()?);
            match self.rest().as_bytes() {
                [] => return Err(never_closed("element", &format!("</{}>", self.spelling(element)), element.span)),
                [b'<', b'/', ..] => return Ok(content),
                [b'<', ..] => content.push(Content::Constructor(self.nested(Self::direct_constructor)?)),
                _ => content.push(Content::Enclosed(self.enclosed()?)),
            }
        }
    }

    /// Reads up to the next tag or enclosed expression.
    fn element_text(&mut self) -> Result<Option<Content>> {
        let start = self.at;
        let mut text = String::new();
        while let Some(next) = self.rest().chars().next() {
            let here = self.at;
            match next {
                '<' if self.eat_raw("<![CDATA[") => {
                    text += &normalize_line_ends(self.take_until("]]>", "CDATA section", self.span_from(here))?);
                }
                '<' => break,
                '{' if !self.rest().starts_with("{{") => break,
                _ => text.push(self.content_char(next)?),
            }
        }
        // Judged on the source, where references and CDATA sections are not white space.
        let is_boundary_space = self.text[start..self.at].chars().all(chars::is_space);
        Ok((!text.is_empty()).then_some(Content::Text { text, is_boundary_space }))
    }

    /// Consumes the character or escape that begins with `next`.
    fn content_char(&mut self, next: char) -> Result<char> {
        match next {
            '&' => self.reference(),
            '{' | '}' if self.eat_raw("{{") || self.eat_raw("}}") => Ok(next),
            '}' => Err(self.error("write `}` as `}}` in a constructor")),
            _ => Ok(self.literal_char(next)),
        }
    }

    pub(super) fn string_constructor(&mut self) -> Result<ExprKind> {
        let opening = self.bump();
        let mut template = Template::default();
        while !self.eat_raw("]``") {
            let start = self.at;
            match self.rest().chars().next() {
                None => return Err(never_closed("string constructor", "]``", opening)),
                Some('`') if self.eat_raw("`{") => template.enclose(self.interpolation(start)?),
                Some(c) => template.text.push(self.literal_char(c)),
            }
        }
        Ok(ExprKind::StringConstructor(template.into_parts()))
    }

    fn interpolation(&mut self, start: usize) -> Result<Expr> {
        self.token_start();
        if self.eat_raw("}`") {
            return self.omitted(start);
        }
        let expr = self.expr()?;
        self.token_start();
        self.expect_raw("}`")?;
        Ok(expr)
    }
}

#[derive(Default)]
struct Template {
    parts: Vec<TemplatePart>,
    /// What has been read since the last part.
    text: String,
}

impl Template {
    fn enclose(&mut self, expr: Expr) {
        self.end_text();
        self.parts.push(TemplatePart::Enclosed(expr));
    }

    fn into_parts(mut self) -> Vec<TemplatePart> {
        self.end_text();
        self.parts
    }

    fn end_text(&mut self) {
        if !self.text.is_empty() {
            self.parts.push(TemplatePart::Text(mem::take(&mut self.text)));
        }
    }
}
