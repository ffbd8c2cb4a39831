<catalog supplier="South">
  <plant sku="S1"><name>Lavender</name><price>6.50</price></plant>
  <plant sku="S2"><name>Olive tree</name><price>89.00</price></plant>
  <plant sku="S3"><name>Fig, price on request</name></plant>
  <tool sku="S4"><name>Pruning shears</name><price>15.00</price></tool>
</catalog>
