from abslope.data.table import Table

twice = Table.named_twice
