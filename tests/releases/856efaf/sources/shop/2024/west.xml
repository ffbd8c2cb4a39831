<store><book id="3"><title>Unpriced</title><author>Jane</author></book><book id="4"><title>Salt</title><author>Ann</author><price>70</price></book></store>
