"""The distributions that come with capjax, declared as a user would declare them."""
