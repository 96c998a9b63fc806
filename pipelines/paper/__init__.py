"""The experiments of Michaeli, Wang and Livescu (2016), one module to run for each."""
