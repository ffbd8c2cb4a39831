<catalog supplier="North">
  <plant sku="N1"><name>Silver birch</name><price>34.00</price></plant>
  <plant sku="N2"><name>Heather</name><price>4.20</price></plant>
  <plant sku="N3"><name>Juniper</name><price>18.00</price></plant>
  <tool sku="N4"><name>Spade</name><price>27.00</price></tool>
</catalog>
