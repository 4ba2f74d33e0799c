"""Sphinx's settings. The site loads nothing from a network, and any broken link is an error."""

project = html_title = "stopenv"
extensions = ["myst_parser"]
exclude_patterns = ["tools"]
nitpicky = True
myst_heading_anchors = 3
html_theme = "furo"
html_static_path = ["tools/static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_theme_options = {"top_of_page_buttons": []}
smartquotes = False  # the prime in "policy A'" is no quotation mark
