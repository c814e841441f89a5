"""The experiment of Šingliar and Hauskrecht."""
