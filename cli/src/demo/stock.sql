create table stock (sku text not null primary key, shelf text, count integer);
insert into stock values ('N1', 'yard', 3), ('N2', 'A1', 40), ('N3', 'A2', 0), ('S1', 'A1', 12), ('S2', 'glasshouse', 1);
